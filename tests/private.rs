//! Private links: holders keep and repair what they cannot read, and nobody can find it.

use std::fs;
use std::path::Path;

use crate::cluster::{Cluster, list, text, wait_until};
use crate::search::{names, write};

/// Whether any file at or under `path` has `secret` in it or in its name.
fn shows(path: &Path, secret: &str) -> bool {
    let has = |bytes: &[u8]| bytes.windows(secret.len()).any(|part| part == secret.as_bytes());
    has(path.file_name().unwrap().as_encoded_bytes())
        || match fs::read_dir(path) {
            Ok(entries) => entries.flatten().any(|entry| shows(&entry.path(), secret)),
            Err(_) => fs::read(path).is_ok_and(|bytes| has(&bytes)),
        }
}

#[test]
fn holders_repair_a_private_folder_and_never_see_its_contents_or_names() {
    let mut cluster = Cluster::new(2, &[]);
    write(&cluster, "zanzibar/quokka/xylophone.txt", "marzipan");
    let folder = cluster.path("zanzibar");
    let flags = ["--private", "--tag", "kumquat", "--wait"];
    let private = cluster[0].json(&[&["publish", folder.to_str().unwrap()][..], &flags].concat());
    let single = write(&cluster, "wombat.txt", "gingerbread");
    cluster[0].json(&[&["publish", &single][..], &flags].concat());
    cluster[0].publish(&write(&cluster, "okapi.txt", "liquorice"));
    let secrets =
        ["zanzibar", "quokka", "xylophone", "marzipan", "kumquat", "wombat", "gingerbread"];
    for node in &cluster.nodes {
        assert_eq!(names(node, &[&secrets[..], &["liquorice"]].concat()), ["okapi.txt"]);
    }

    let (heir, link) = (cluster.add(&["quota=0"]), text(&private["link"]));
    cluster.converge();
    cluster[0].kill();
    cluster[heir].json(&["config", "set", "quota", "1GB"]);
    let fragments = |node: usize| cluster[node].json(&["status"])["store"]["fragments"].clone();
    wait_until("the holder has repaired everything", || fragments(heir) == fragments(1));
    cluster[1].kill();
    assert!(shows(&cluster[1].home, "okapi"), "what is public can be seen");
    let file = format!("{link}/quokka/xylophone.txt");
    let fetched = cluster[heir].command(&["fetch", &file, "-o", "-"]).output().unwrap();
    assert_eq!(fetched.stdout, b"marzipan");
    for holder in [&cluster[1], &cluster[heir]] {
        for secret in secrets.into_iter().chain([&link[link.len() - 30..]]) {
            assert!(!shows(&holder.home, secret) && !shows(&holder.log(), secret), "{secret}");
        }
    }
}

#[test]
fn a_private_file_comes_back_by_its_link_and_a_wrong_or_cut_key_is_reported() {
    let cluster = Cluster::new(2, &[]);
    let original = cluster.file("tax return.bin", 1_500_000);
    let file = cluster[0].json(&["publish", &original, "--private", "--wait"]);
    let (link, out) = (text(&file["link"]), cluster.path("out"));
    let fetch = |link: &str, code, words| {
        cluster[1].refuses(&["fetch", link, "-o", out.to_str().unwrap()], code, words);
        assert!(!out.exists());
    };
    fetch(&link[..link.len() - 9], 1, "key is mistyped or cut short");
    let typo = if &link[20..21] == "a" { "b" } else { "a" };
    fetch(&[&link[..20], typo, &link[21..]].concat(), 1, "key is mistyped or cut short");
    fetch(&text(&file["id"]), 1, "has no key");

    assert_eq!(list(&cluster[1].json(&["list", &link]))[0]["path"], "tax return.bin");
    assert_eq!(cluster[1].status(&file)["name"], "tax return.bin");
    fs::create_dir(&out).unwrap();
    assert!(
        cluster[1].command(&["fetch", &link]).current_dir(&out).output().unwrap().status.success()
    );
    assert_eq!(fs::read(out.join("tax return.bin")).unwrap(), fs::read(original).unwrap());
}
