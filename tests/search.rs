//! Files are found by their words, from any member, for as long as they can be fetched.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use rustix::process::Signal;
use serde_json::Value;

use crate::cluster::{Cluster, Node, list, text, wait_until};

/// What a search gives once every member that was asked has answered.
fn search(node: &Node, args: &[&str]) -> Value {
    let mut found = Value::Null;
    wait_until(&format!("{} hears from everyone about {args:?}", node.name), || {
        found = node.json(&[&["search"], args].concat());
        found["complete"] == true
    });
    found
}

/// The names that a search gives, in its order.
pub(crate) fn names(node: &Node, args: &[&str]) -> Vec<String> {
    list(&search(node, args)["results"]).iter().map(|hit| text(&hit["name"])).collect()
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

/// Writes a file of the test's own, and gives its path.
pub(crate) fn write(cluster: &Cluster, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = cluster.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

fn folder(cluster: &Cluster, name: &str) -> String {
    cluster.path(name).to_str().unwrap().to_owned()
}

fn fetched(node: &Node, hit: &Value) -> Vec<u8> {
    let output = node.command(&["fetch", &text(&hit["link"]), "-o", "-"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn files_are_ranked_by_name_tag_path_and_text_and_each_appears_once() {
    let cluster = Cluster::new(3, &[]);
    let often = write(&cluster, "often.txt", "Gliders glide. A glider has long wings.");
    cluster[0].json(&["publish", &often, "--tag", "aviation", "--wait"]);
    cluster[1].json(&["publish", &often, "--wait"]);
    write(
        &cluster,
        "trip/alps/diary.md",
        "We walked all day, and once saw a glider over the lake.",
    );
    write(&cluster, "trip/menu.html", "<script>glider()</script><p>Fondue by the <b>lake</b>");
    cluster[1].publish(&folder(&cluster, "trip"));

    let asker = &cluster[2];
    assert_eq!(names(asker, &["glider"]), ["often.txt", "diary.md"]);
    assert_eq!(names(asker, &["glider", "--limit", "1"]), ["often.txt"]);
    assert_eq!(names(asker, &["glider", "lake"])[0], "diary.md");
    assert_eq!(names(asker, &["--all", "glider", "lake"]), ["diary.md"]);
    assert_eq!(names(asker, &["aviation"]), ["often.txt"]);
    assert_eq!(names(asker, &["trip"]), ["trip"]);
    assert!(names(asker, &["zeppelin"]).is_empty());

    let found = search(asker, &["alps"]);
    let [hit] = list(&found["results"]) else { panic!("{found}") };
    assert!(text(&hit["link"]).ends_with("/alps/diary.md"));
    assert_eq!(hit["size"], fetched(asker, hit).len());
    assert!(hit["score"].as_f64() > Some(0.0) && hit["nines"].as_f64() > Some(0.9), "{hit}");
    assert!((1..=3).contains(&found["asked"].as_u64().unwrap()));

    cluster[0].json(&["publish", &often, "--tag", "soaring", "--wait"]);
    assert_eq!(names(asker, &["soaring"]), ["often.txt"]);
    wait_until("the old tag is gone", || names(asker, &["aviation"]).is_empty());
}

#[test]
fn the_same_words_are_found_in_every_encoding_and_format() {
    let cluster = Cluster::new(2, &[]);
    let utf16 = |words: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        words.encode_utf16().flat_map(order).collect()
    };
    let plain = "Un café à Zürich, déjà.";
    let marked = format!("\u{feff}{plain}");
    let western: [(&str, Vec<u8>); 11] = [
        ("bom", marked.clone().into()),
        ("capitals", plain.to_uppercase().into()),
        ("decomposed", "Un cafe\u{301} a\u{300} Zu\u{308}rich.".into()),
        ("letter.docx", include_bytes!("../index/tests/samples/letter.docx").into()),
        ("letter.odt", include_bytes!("../index/tests/samples/letter.odt").into()),
        ("letter.pdf", include_bytes!("../index/tests/samples/letter.pdf").into()),
        ("utf16be", utf16(&marked, u16::to_be_bytes)),
        ("utf16le", utf16(&marked, u16::to_le_bytes)),
        ("utf16unmarked", utf16(plain, u16::to_le_bytes)),
        ("utf8", plain.into()),
        ("windows1252", plain.chars().map(|c| c as u8).collect()),
    ];
    for (name, bytes) in &western {
        write(&cluster, &format!("texts/{name}"), bytes);
    }
    write(&cluster, "texts/japanese", "京都の寺で本を読みました。");
    let shift_jis = b"\x8b\x9e\x93\x73\x82\xcc\x8e\x9b\x82\xc5\x96\x7b\x82\xf0\x93\xc7\x82\xdd\x82\xdc\x82\xb5\x82\xbd\x81\x42";
    write(&cluster, "texts/shiftjis", shift_jis);
    cluster[0].publish(&folder(&cluster, "texts"));

    for query in ["café Zürich", "CAFE\u{301} ZURICH", "\"café\" (zürich*) ^'; --"] {
        let found = sorted(names(&cluster[1], &["--all", query]));
        assert_eq!(found, western.each_ref().map(|file| file.0), "{query}");
    }
    assert_eq!(sorted(names(&cluster[1], &["--all", "京都"])), ["japanese", "shiftjis"]);
    assert!(names(&cluster[1], &["--all", "café OR 京都"]).is_empty());
    cluster[1].refuses(&["search", "\"(*)\""], 2, "no letters or digits");
    cluster[1].refuses(
        &["search", "nines:abcdefghijklmnopqrstuvwxyz234567abcdefghij"],
        2,
        "is a link",
    );
}

/// A PDF whose one page draws a form that draws itself.
fn endless_pdf() -> Vec<u8> {
    let draw = "/Length 5 >>\nstream\n/X Do\nendstream";
    let uses = "/Resources << /XObject << /X 5 0 R >> >>";
    let objects = [
        "<< /Type /Catalog /Pages 2 0 R >>".to_owned(),
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>".to_owned(),
        format!("<< /Type /Page /Parent 2 0 R /MediaBox [0 0 9 9] /Contents 4 0 R {uses} >>"),
        format!("<< {draw}"),
        format!("<< /Type /XObject /Subtype /Form /BBox [0 0 9 9] {uses} {draw}"),
    ];
    let (mut pdf, mut table) = ("%PDF-1.4\n".to_owned(), "0000000000 65535 f \n".to_owned());
    for (number, object) in (1..).zip(objects) {
        table += &format!("{:010} 00000 n \n", pdf.len());
        pdf += &format!("{number} 0 obj\n{object}\nendobj\n");
    }
    let trailer = format!("trailer\n<< /Size 6 /Root 1 0 R >>\nstartxref\n{}\n%%EOF\n", pdf.len());
    format!("{pdf}xref\n0 6\n{table}{trailer}").into()
}

#[test]
fn broken_and_endless_documents_are_published_and_found_by_name() {
    let cluster = Cluster::new(2, &[]);
    let documents = [
        ("report cut.docx", include_bytes!("../index/tests/samples/letter.docx")[..900].to_vec()),
        ("report cut.pdf", include_bytes!("../index/tests/samples/letter.pdf")[..900].to_vec()),
        ("report endless.pdf", endless_pdf()),
    ];
    for (name, bytes) in &documents {
        cluster[1].fetches(&cluster[0].publish(&write(&cluster, name, bytes)));
    }
    assert_eq!(sorted(names(&cluster[1], &["report"])), documents.map(|document| document.0));
}

#[test]
fn names_stay_text_and_their_links_work() {
    let cluster = Cluster::new(2, &[]);
    let odd: [&[u8]; 4] =
        [b"a\x1b[2J\nb", b"<i>\"x\" OR NEAR(y*)", b"caf\xe9 100%41", b"50%20 off"];
    fs::create_dir(cluster.path("odd")).unwrap();
    for name in odd {
        fs::write(cluster.path("odd").join(OsStr::from_bytes(name)), [b"needle ", name].concat())
            .unwrap();
    }
    cluster[0].publish(&folder(&cluster, "odd"));

    let found = search(&cluster[1], &["needle"]);
    assert_eq!(list(&found["results"]).len(), odd.len());
    for hit in list(&found["results"]) {
        let bytes = fetched(&cluster[1], hit);
        assert_eq!(hit["name"], *String::from_utf8_lossy(&bytes[7..]));
    }
    let shown = cluster[1].command(&["search", "needle"]).output().unwrap().stdout;
    let shown = String::from_utf8(shown).unwrap();
    assert!(!shown.contains('\x1b') && shown.lines().count() <= 1 + odd.len(), "{shown}");
}

#[test]
fn a_file_is_found_with_its_publisher_killed_and_not_after_unpublish() {
    let mut cluster = Cluster::new(4, &[]);
    let file = cluster[0].publish(&write(&cluster, "will.txt", "I leave the harpsichord to Ada."));
    cluster[0].kill();
    for asker in 1..4 {
        let found = search(&cluster[asker], &["harpsichord"]);
        assert_eq!(found["results"][0]["link"], file["link"]);
    }

    cluster[0].start();
    cluster.converge();
    cluster[3].stop();
    cluster[0].json(&["unpublish", &text(&file["link"])]);
    for asker in 0..3 {
        assert!(names(&cluster[asker], &["harpsichord"]).is_empty());
    }
    cluster[3].start();
    wait_until("the cards' room is free again", || {
        cluster.nodes.iter().all(|node| node.used() == 0)
    });
    assert!(names(&cluster[3], &["harpsichord"]).is_empty());
}

#[test]
fn cards_follow_the_rows_through_repair_and_leaving_with_the_publisher_off() {
    let mut cluster = Cluster::new(2, &[]);
    write(&cluster, "notes/a.txt", "The theremin is in the attic.");
    cluster[0].publish(&folder(&cluster, "notes"));
    let heir = cluster.add(&["quota=0"]);
    cluster.converge();
    cluster[0].kill();
    cluster[heir].json(&["config", "set", "quota", "1GB"]);
    wait_until("the first holder can leave", || cluster[1].attempt(&["leave"]).0 == 0);
    cluster[1].kill();

    let found = search(&cluster[heir], &["theremin"]);
    assert_eq!(fetched(&cluster[heir], &found["results"][0]), b"The theremin is in the attic.");
}

#[test]
fn a_lost_or_damaged_index_comes_back() {
    let mut cluster = Cluster::new(2, &[]);
    cluster[0].publish(&write(&cluster, "a.txt", "ocarina"));
    let used = cluster[1].used();
    for node in &mut cluster.nodes {
        node.kill();
        fs::remove_file(node.home.join("search.db-wal")).unwrap();
    }
    fs::remove_file(cluster[0].home.join("search.db")).unwrap();
    fs::write(cluster[1].home.join("search.db"), [7; 8192]).unwrap();
    cluster[1].start();
    assert!(cluster[1].used() < used, "cards count against the quota");
    cluster[0].start();
    wait_until("the holder has the cards again", || cluster[1].used() == used);
    cluster[0].kill();
    wait_until("the file is found", || names(&cluster[1], &["ocarina"]) == ["a.txt"]);
}

#[test]
fn cards_never_take_a_holder_past_its_quota() {
    let cluster = Cluster::new(2, &["quota=100kB"]);
    // The archive shrinks this text to little, and its card is larger than the quota.
    write(&cluster, "counting/numbers", (0..20_000).map(|n| format!("{n} ")).collect::<String>());
    cluster[0].publish(&folder(&cluster, "counting"));
    assert!((1..=100_000).contains(&cluster[1].used()));
    assert_eq!(names(&cluster[1], &["19999"]), ["numbers"]);
}

#[test]
fn a_member_that_hangs_is_left_out_of_the_answer() {
    let cluster = Cluster::new(3, &[]);
    cluster[0].publish(&write(&cluster, "a.txt", "bassoon"));
    cluster[0].signal(Signal::STOP);
    let found = cluster[1].json(&["search", "bassoon"]);
    assert_eq!(found["results"][0]["name"], "a.txt");
}
