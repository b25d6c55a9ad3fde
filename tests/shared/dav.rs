//! The drive by WebDAV. `.ci/drive` has the tests with other people's clients, and of the mount.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use super::{Family, noise};
use crate::cluster::{Cluster, Node, rows, text, wait_until};
use crate::web_client::{Answer, PAGE_ON, Site, encoded};

struct Dav {
    site: Site,
    login: String,
}

impl Dav {
    fn of(node: &Node) -> Self {
        let (site, login) = (Site::of(node), node.json(&["dav"]));
        assert_eq!(login["url"], format!("http://{}/dav/", site.address));
        Self { site, login: basic(&text(&login["user"]), &text(&login["password"])) }
    }

    /// `line` is as in `GET mine/file`.
    fn send(&self, line: &str, headers: &[&str], body: &[u8]) -> Answer {
        self.site.bare(&line.replacen(' ', " /dav/", 1), &[headers, &[&self.login]].concat(), body)
    }

    fn code(&self, line: &str) -> u16 {
        self.send(line, &[], b"").code
    }

    fn put(&self, path: &str, bytes: impl AsRef<[u8]>) -> u16 {
        self.send(&format!("PUT {path}"), &[], bytes.as_ref()).code
    }

    /// A copy or a move.
    fn carry(&self, line: &str, to: &str) -> u16 {
        self.send(line, &[&format!("Destination: /dav/{to}")], b"").code
    }

    #[track_caller]
    fn get(&self, path: &str) -> Vec<u8> {
        wait_until(path, || self.code(&format!("PROPFIND {path}")) != 404);
        let answer = self.send(&format!("GET {path}"), &[], b"");
        assert_eq!(answer.code, 200, "{}", answer.text());
        answer.body
    }

    /// The names in a folder, as they are in URLs.
    fn names(&self, path: &str) -> Vec<String> {
        let answer = self.send(&format!("PROPFIND {path}/"), &["Depth: 1"], b"").text();
        let urls = answer.split("<D:href>").skip(2).map(|rest| rest.split('<').next().unwrap());
        urls.map(|url| url.trim_end_matches('/').rsplit('/').next().unwrap().into()).collect()
    }
}

fn basic(user: &str, password: &str) -> String {
    format!(
        "Authorization: Basic {}",
        data_encoding::BASE64.encode(format!("{user}:{password}").as_bytes())
    )
}

/// The first two members have joined, and the third may write but has not.
fn family(files: &[&str]) -> (Family, Dav) {
    let family = Family::of(Cluster::new(4, &[PAGE_ON]), 2, files);
    family.share(&["--with", "node2"]);
    let dav = Dav::of(&family.cluster[2]);
    wait_until("it is offered", || {
        dav.names("folders/work").len()
            == family.tree(0).keys().filter(|it| !it.contains('/')).count()
            && dav.names("folders") == ["work"]
    });
    (family, dav)
}

#[test]
fn every_kind_of_thing_is_in_the_tree_and_reads_from_any_offset() {
    let mut cluster = Cluster::new(3, &[PAGE_ON]);
    let large = fs::read(cluster.file("tree/sub/large", 9 << 20)).unwrap();
    let packed = fs::read(cluster.file("tree/<packed> & 100%", 7 << 20)).unwrap();
    symlink("/etc", cluster.path("tree/link")).unwrap();
    let (tree, single) =
        (cluster.path("tree").display().to_string(), cluster.file("single.txt", 700_000));
    cluster[0].publish(&tree);
    cluster[0].publish(&single);
    cluster[1].json(&["publish", &single, "--private", "--name=secret"]);
    cluster[1].json(&["backup", &tree, &single, "--wait"]);
    cluster[0].kill();

    let dav = Dav::of(&cluster[1]);
    assert_eq!(dav.names(""), ["backups", "community", "folders", "mine"]);
    assert_eq!(dav.names("community"), ["node0", "node1", "node2"]);
    assert_eq!([dav.names("community/node1"), dav.names("mine")], [vec![], vec!["secret"]]);
    for path in
        ["community/node0/single.txt", "mine/secret", "backups/single.txt/latest/single.txt"]
    {
        assert!(dav.get(path) == fs::read(&single).unwrap(), "{path}");
    }
    let snapshot = format!("backups/tree/{}", dav.names("backups/tree")[0]);
    for top in ["community/node0/tree", "backups/tree/latest", &snapshot] {
        for (name, bytes) in [("sub/large".into(), &large), (encoded("<packed> & 100%"), &packed)] {
            for range in [6_000_000..6_000_010, 655_359..2_700_000, 0..bytes.len()] {
                let header = format!("Range: bytes={}-{}", range.start, range.end - 1);
                let part = dav.send(&format!("GET {top}/{name}"), &[&header], b"");
                assert!(part.code == 206 && part.body == bytes[range], "{top}/{name} {header}");
            }
        }
        assert_eq!(
            [dav.code(&format!("GET {top}/link/passwd")), dav.code(&format!("GET {top}/link"))],
            [404, 403]
        );
    }
    cluster[1].json(&["forget", "latest"]);
    wait_until("a forgotten snapshot has gone", || dav.names("backups").len() == 1);
}

#[test]
fn two_things_with_one_name_keep_their_names_when_one_goes_and_the_node_restarts() {
    let mut cluster = Cluster::new(2, &[PAGE_ON]);
    let [first, second] =
        ["a/notes.txt", "b/notes.txt"].map(|path| cluster[0].publish(&cluster.file(path, 100)));
    let later = format!("notes%20%28{:.8}%29.txt", text(&second["id"]));
    assert_eq!(Dav::of(&cluster[1]).names("community/node0"), [&later, "notes.txt"]);
    cluster[0].json(&["unpublish", &text(&first["link"])]);
    wait_until("the first has gone", || {
        Dav::of(&cluster[1]).names("community/node0") == [later.clone()]
    });
    cluster[1].stop();
    cluster[1].start();
    let bytes = Dav::of(&cluster[1]).get(&format!("community/node0/{later}"));
    assert_eq!(bytes, fs::read(cluster.path("b/notes.txt")).unwrap());
}

#[test]
fn a_look_into_a_large_file_moves_little_and_one_whose_holders_are_off_is_a_503() {
    let mut cluster = Cluster::new(2, &[]);
    let reader = cluster.add(&["quota=0", PAGE_ON]);
    cluster.converge();
    cluster[0].publish(&cluster.file("film", 40 << 20));
    cluster.file("album/photo", 100);
    let album = cluster[0].publish(cluster.path("album").to_str().unwrap());
    cluster[reader].json(&["publish", &cluster.file("own", 100)]);
    // A name outlives its members' absence only once the reader knows that they have it.
    wait_until("the reader knows who has the album", || {
        rows(&cluster[reader].attempt(&["status", &text(&album["link"])]).1) > 0
    });
    let (dav, traffic) = (Dav::of(&cluster[reader]), |node: &Node| {
        node.json(&["status"])["traffic"]["received"].as_u64().unwrap()
    });
    let look = |at: usize| {
        dav.send("GET community/node0/film", &[&format!("Range: bytes={at}-{}", at + 9)], b"").code
    };
    let before = traffic(&cluster[reader]);
    assert_eq!([look(20 << 20), look(39 << 20)], [206; 2]);
    assert!(traffic(&cluster[reader]) - before < 3 << 20);

    (0..2).for_each(|member| cluster[member].kill());
    assert_eq!(look(30 << 20), 503);
    // An empty listing would have a program that mirrors it delete its own files.
    assert_eq!(dav.send("PROPFIND community/node0/album/", &["Depth: 1"], b"").code, 503);
    assert_eq!(dav.get("mine/own").len(), 100);
    cluster[1].start();
    wait_until("it can be read again", || look(30 << 20) == 206);
}

#[test]
fn a_member_that_has_not_joined_writes_and_the_editors_get_it_with_history() {
    let (mut family, dav) = family(&["old/a", "old/b/c", "plan"]);
    let large = noise("large", 3 << 20);
    assert_eq!(dav.get("folders/work/old/b/c"), b"old/b/c");
    assert_eq!(
        [dav.put("folders/work/plan", "second"), dav.put("folders/work/large", &large)],
        [204, 201]
    );
    assert!(dav.get("folders/work/large") == large);
    assert_eq!(dav.carry("MOVE folders/work/old", "folders/work/new"), 201);
    assert_eq!(dav.carry("COPY folders/work/new/b", "folders/work/twin"), 201);
    assert_eq!(
        [dav.code("DELETE folders/work/new/b"), dav.code("MKCOL folders/work/empty")],
        [204, 201]
    );
    wait_until("all has arrived", || family.path(0, "empty").exists());
    family.sync(0);
    family.cluster[2].kill();
    assert!(family.agree()["large"] == large);
    family.delete(0, "large");
    assert_eq!(
        family.texts(0),
        ["empty/", "new/", "new/a=old/a", "plan=second", "twin/", "twin/c=old/b/c"]
    );
    let authors = Vec::from_iter(family.history(1, "plan").iter().map(|it| text(&it["name"])));
    assert_eq!(authors, ["node0", "node2"]);

    // On a member that has joined, its own disk follows too.
    assert_eq!(Dav::of(&family.cluster[1]).put("folders/work/plan", "third"), 204);
    [0, 1].into_iter().for_each(|member| family.arrives(member, "plan", "third"));
}

#[test]
fn a_write_outlives_a_crash_and_meets_an_edit_made_meanwhile_as_a_conflict() {
    let (mut family, dav) = family(&["plan"]);
    assert_eq!(dav.put("folders/work/first", ""), 201);
    family.cluster[2].json(&["folder", "sync"]);
    family.arrives(0, "first", "");
    [0, 1, 3].into_iter().for_each(|member| family.cluster[member].stop());
    assert_eq!(dav.put("folders/work/plan", "by dav"), 204);
    family.cluster[2].refuses(&["folder", "sync", "--timeout", "1s"], 3, "not up to date");
    family.cluster[2].kill();
    family.write(0, "plan", "on disk");
    [0, 1, 3].into_iter().for_each(|member| family.cluster[member].start());
    family.sync(0);
    family.cluster[2].start();
    wait_until("both versions are there", || family.tree(1).len() == 3);
    assert_eq!(
        std::collections::BTreeSet::from_iter(family.agree().into_values()),
        [&b""[..], b"by dav", b"on disk"].map(Vec::from).into()
    );
}

#[test]
fn an_upload_that_another_edit_overtakes_becomes_a_conflict_copy() {
    use std::io::{Read, Write};
    let (family, dav) = family(&["plan"]);
    assert_eq!(dav.get("folders/work/plan"), b"plan");
    let (host, login) = (&dav.site.address, &dav.login);
    let mut slow = std::net::TcpStream::connect(host).unwrap();
    let head = format!("Host: {host}\r\n{login}\r\nContent-Length: 4\r\nExpect: 100-continue");
    write!(slow, "PUT /dav/folders/work/plan HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    // The node asks for the body once it has seen what is there.
    let mut answer = [0; 25];
    slow.read_exact(&mut answer).unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 100"));
    family.write(0, "plan", "on disk");
    wait_until("the edit has come", || dav.get("folders/work/plan") == b"on disk");
    slow.write_all(b"slow").unwrap();
    slow.read_exact(&mut answer).unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 204"));
    wait_until("the upload has come", || family.tree(0).into_values().any(|it| it == b"slow"));
    assert_eq!(dav.get("folders/work/plan"), b"on disk");
}

#[test]
fn a_change_that_is_cut_off_or_cannot_be_made_changes_nothing() {
    let (family, dav) = family(&["sub/inner", "plan"]);
    let before = family.texts(0);
    dav.send("PUT folders/work/plan", &["Content-Length: 100", "Connection: cut"], b"half");
    assert_eq!(
        dav.send("PUT folders/work/plan", &["Content-Range: bytes 0-3/8"], b"half").code,
        400
    );
    let long = format!("folders/work/{}", "n".repeat(256));
    let paths = ["folders/work/no/file", "folders/work/sub", "mine/file", "folders/file", &long];
    assert_eq!(paths.map(|path| dav.put(path, "x")), [409, 405, 403, 403, 403]);
    assert_eq!(
        ["DELETE folders/work", "DELETE folders", "MKCOL backups/new"].map(|it| dav.code(it)),
        [403; 3]
    );
    // The first would delete the destination, and the source with it.
    assert_eq!(dav.carry("MOVE folders/work/sub/inner", "folders/work/sub"), 404);
    assert_eq!(dav.carry("MOVE folders/work/sub", "folders/work/sub/deeper"), 403);
    assert_eq!(dav.carry("MOVE folders/work/plan", "mine/plan"), 403);
    assert_eq!(dav.get("folders/work/plan"), b"plan");

    family.share(&["--with", "node3", "--read-only"]);
    let reader = Dav::of(&family.cluster[3]);
    assert_eq!(reader.get("folders/work/plan"), b"plan");
    assert_eq!(
        [reader.put("folders/work/plan", "x"), reader.code("DELETE folders/work/plan")],
        [403; 2]
    );
    family.cluster[0].json(&["folder", "unshare", "work", "node2"]);
    wait_until("one that is taken off sees it no more", || dav.names("folders").is_empty());
    assert_eq!(dav.put("folders/work/plan", "x"), 409);
    family.agree();
    assert_eq!(family.texts(1), before);
}

#[test]
fn the_top_cannot_be_written_over() {
    let (_family, dav) = family(&["plan"]);
    assert_eq!([dav.put("", "x"), dav.carry("MOVE folders/work/plan", "")], [403, 207]);
    assert_eq!(dav.get("folders/work/plan"), b"plan");
}

#[test]
fn a_lock_stops_others_until_it_runs_out() {
    let (_family, dav) = family(&["plan"]);
    let lock = b"<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>";
    assert_eq!(dav.send("LOCK folders/work/plan", &[], lock).code, 200);
    assert_eq!(dav.put("folders/work/plan", "x"), 423);
    assert_eq!(dav.send("LOCK folders/work/new", &["Timeout: Second-1"], lock).code, 201);
    assert_eq!(dav.get("folders/work/new"), b"");
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(dav.put("folders/work/new", "x"), 204);
}

#[test]
fn it_takes_its_own_password_leaves_the_tree_by_no_path_and_serves_nothing_that_runs() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    fs::write(cluster.path("page.html"), "<script>alert(1)</script>").unwrap();
    cluster[0].json(&["publish", cluster.path("page.html").to_str().unwrap()]);
    let (dav, line) = (Dav::of(&cluster[0]), "GET /dav/mine/page.html");
    let page = dav.send("GET mine/page.html", &[], b"");
    let headers = [
        "content-type",
        "content-disposition",
        "content-security-policy",
        "x-content-type-options",
    ];
    assert_eq!(
        headers.map(|it| page.header(it)),
        ["application/octet-stream", "attachment", "default-src 'none'; sandbox", "nosniff"]
    );

    let wrong = [
        basic("nines", ""),
        basic("nines", &dav.site.token),
        "Authorization: Digest response=\"\"".into(),
    ];
    assert_eq!(wrong.map(|it| dav.site.bare(line, &[&it], b"").code), [401; 3]);
    assert_eq!([dav.site.bare(line, &[], b"").code, dav.site.ask(line).code], [401; 2]);
    for header in ["Host: example.org", "Origin: http://example.org"] {
        assert_eq!(dav.send("GET mine/page.html", &[header], b"").code, 403);
    }
    assert_eq!(dav.site.bare("GET /api/v1/status", &[&dav.login], b"").code, 401);
    for path in ["../api/v1/status", "%2e%2e/%2e%2e/key", "mine/..%2f..%2fkey", "mine/%00"] {
        assert!((400..600).contains(&dav.code(&format!("GET {path}"))), "{path}");
    }
}
