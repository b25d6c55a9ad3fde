//! Links as they are pasted, and names in their place.

use super::column;
use crate::cluster::{Cluster, text};
use crate::search::write;

#[test]
fn a_link_may_come_with_the_sentence_around_it_and_a_name_serves_in_its_place() {
    let cluster = Cluster::new(2, &[]);
    ["trip/a (1).txt", "trip/etc.", "one/cafe\u{301}", "one/twin", "two/twin"]
        .iter()
        .for_each(|it| drop(write(&cluster, it, it)));
    let paths = ["trip", "one/cafe\u{301}", "one/twin", "two/twin"]
        .map(|it| cluster.path(it).to_str().unwrap().to_owned());
    let all = cluster[0]
        .json(&[&["publish", "--wait"], &paths.each_ref().map(String::as_str)[..]].concat());
    let (links, ids) = (column(&all, "link"), column(&all, "id"));
    let read = |pasted: &str| {
        let output = cluster[1].command(&["fetch", pasted, "-o", "-"]).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    for around in ["#.", "(#)", "(#).", "“#”,", "„#“", "<#>", "[#]", " ‘#’!\r\n", "(\"#\")"]
    {
        assert_eq!(read(&around.replace('#', &links[2])), "one/twin", "{around}");
        let inside = around.replace('#', &format!("{}/a (1).txt", links[0]));
        assert_eq!(read(&inside), "trip/a (1).txt", "{around}");
    }
    assert_eq!(read(&format!("{}/etc.", links[0])), "trip/etc.");
    assert_eq!(read("trip/a (1).txt"), "trip/a (1).txt");
    assert_eq!(read("café"), "one/cafe\u{301}");
    assert_eq!(read(&ids[3][..8]), "two/twin");
    let choices = cluster[1].refuses(&["status", "twin"], 2, &ids[2][..12]);
    assert!(choices.contains(&ids[3][..12]));
    cluster[1].refuses(&["status", "nothing"], 1, "`nines browse`");
    assert_eq!(text(&cluster[0].json(&["unpublish", "trip"])["id"]), ids[0]);
    let said = cluster[1].refuses(&["list", &links[0]], 1, "withdrawn");
    assert!(!said.contains("try again"));
}
