//! `browse`, versions of a folder, the two answers, and search as people type.

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::{column, said};
use crate::cluster::{Cluster, Node, hash, list, text, wait_until};
use crate::search::{names, write};

#[test]
fn a_member_that_holds_nothing_sees_what_was_published_for_all_with_the_publisher_off() {
    let mut cluster = Cluster::new(3, &[]);
    let reader = cluster.add(&["quota=0"]);
    cluster.converge();
    let files = ["old", "secret", "gone"].map(|name| write(&cluster, name, name));
    cluster[0].publish(&files[0]);
    cluster[0].json(&["publish", &files[1], "--private", "--wait"]);
    cluster[0].publish(&files[2]);
    cluster[0].json(&["backup", &files[1], "--wait"]);
    write(&cluster, "trip/a", "a");
    let trip = cluster[1].publish(cluster.path("trip").to_str().unwrap());
    cluster[0].json(&["unpublish", "gone"]);
    cluster.nodes[0].kill();

    let (reader, first) = (&cluster[reader], &cluster[0].id);
    let all = reader.json(&["browse"]);
    assert_eq!(column(&all, "name"), ["trip", "old"]);
    assert_eq!((&all[0]["link"], &all[0]["time"]), (&trip["link"], &trip["time"]));
    assert!(all[1]["publisher"] == **first && all[1]["size"] == 3 && all[1]["files"] == 1);
    assert_eq!(column(&reader.json(&["browse", "node0"]), "name"), ["old"]);
    assert_eq!(column(&reader.json(&["browse", "--limit=1"]), "name"), ["trip"]);
    let time = humantime::parse_rfc3339(&text(&trip["time"])).unwrap();
    let local =
        humantime::format_rfc3339(time + std::time::Duration::from_secs(19_800)).to_string();
    assert!(said(reader, &["browse"]).contains(&local[..16].replace('T', " ")));

    let hit = &reader.json(&["search", "old"])["results"][0];
    assert!(hit["publisher_name"] == "node0" && hit["time"] == all[1]["time"], "{hit}");
}

fn published(node: &Node) -> u64 {
    let members = node.json(&["members"]);
    list(&members).iter().find(|it| it["member"] == *node.id).unwrap()["published"]
        .as_u64()
        .unwrap()
}

fn fetches_photos(node: &Node, version: &Value, source: &Path, count: usize) {
    let out = tempfile::tempdir().unwrap();
    node.json(&["fetch", &text(&version["link"]), "-o", out.path().to_str().unwrap()]);
    let names = Vec::from_iter(fs::read_dir(&out).unwrap().map(|it| it.unwrap().file_name()));
    assert_eq!(names.len(), count);
    assert!(names.iter().all(|name| hash(&out.path().join(name)) == hash(&source.join(name))));
}

#[test]
fn publishing_a_folder_again_stores_only_what_is_new_and_either_version_can_go() {
    let mut cluster = Cluster::new(3, &[]);
    let (photos, len) = (cluster.path("photos"), 700_000);
    fs::create_dir(&photos).unwrap();
    let add = |name: &str| cluster.file(&format!("photos/{name}.jpg"), len);
    (1..9).for_each(|number| drop(add(&format!("{number}"))));
    let publish = || cluster[0].publish(photos.to_str().unwrap());
    let first = publish();
    wait_until("it counts", || published(&cluster[0]) > 8 * len as u64);
    let before = published(&cluster[0]);
    add("0");
    let second = publish();
    wait_until("it counts", || published(&cluster[0]) > before + len as u64);
    assert!(published(&cluster[0]) - before < len as u64 * 12 / 10);
    assert_eq!(publish()["link"], second["link"]);
    add("00");
    let third = publish();
    let versions = cluster[1].json(&["browse"]);
    assert_eq!(
        Vec::from_iter(list(&versions).iter().map(|it| &it["superseded"])),
        [false, true, true]
    );
    assert_eq!(cluster[1].json(&["status", "photos"])["link"], third["link"]);
    cluster[0].refuses(&["unpublish", "photos"], 2, &text(&first["id"])[..12]);

    for version in [&first, &third] {
        cluster[0].json(&["unpublish", &text(&version["id"])[..12]]);
    }
    wait_until("the last photo's space is free", || {
        cluster[1].used() < 9 * len as u64 + len as u64 / 2
    });
    cluster.nodes[0].kill();
    fetches_photos(&cluster[1], &second, &photos, 9);
    cluster[2].refuses(&["list", &text(&first["link"])], 1, "withdrawn by \"node0\"");
}

#[test]
fn held_nowhere_else_and_five_copies_that_are_often_off_do_not_look_alike() {
    let mut cluster = Cluster::new(1, &["uptime-hint=0.5"]);
    let file = cluster[0].json(&["publish", &write(&cluster, "letter", "Dear all")]);
    let alone = said(&cluster[0], &["status", "letter"]);
    assert!(alone.contains("AT RISK") && alone.contains("held nowhere else"), "{alone}");
    assert!(alone.contains("invite 2 more members"), "{alone}");
    (0..4).for_each(|_| _ = cluster.add(&[]));
    wait_until("all have it", || cluster[0].status(&file)["losses"] == 4);
    let kept = said(&cluster[0], &["status", "letter"]);
    assert!(kept.contains("well kept") && kept.contains("any 4 machines"), "{kept}");
    assert!(kept.contains("leave this machine on") && !kept.contains("invite"), "{kept}");
    assert_eq!(list(&cluster[0].status(&file)["advice"]).len(), 1);
}

#[test]
fn a_file_is_found_by_the_start_of_a_word_by_digits_and_without_its_marks() {
    let mut cluster = Cluster::new(3, &[]);
    for name in ["DSC04711.jpg", "Łódź.jpg", "Tromsø.jpg", "car.jpg", "carpet.jpg"] {
        write(&cluster, &format!("p/{name}"), [0, 1]);
    }
    write(&cluster, "p/diary.txt", "Our vacation began.");
    cluster[0].publish(cluster.path("p").to_str().unwrap());
    let reader = cluster.add(&["quota=0"]);
    cluster.converge();
    cluster.nodes[0].kill();
    wait_until("it has the filters", || !names(&cluster[reader], &["diary"]).is_empty());
    for (typed, found) in [
        ("4711", "DSC04711.jpg"),
        ("lodz", "Łódź.jpg"),
        ("troms", "Tromsø.jpg"),
        ("vacati", "diary.txt"),
    ] {
        assert_eq!(names(&cluster[reader], &[typed]), [found]);
        assert_eq!(names(&cluster[reader], &["--all", typed]), [found]);
    }
    assert_eq!(names(&cluster[reader], &["car"]), ["car.jpg", "carpet.jpg"]);
    assert_eq!(names(&cluster[reader], &["--all", "car"]), ["car.jpg"]);
}
