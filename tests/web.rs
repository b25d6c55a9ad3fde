//! The HTTP API, the metrics, and where the page is served. `tests/browser` drives the page itself.

use std::ffi::OsStr;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::ffi::OsStrExt;

use serde_json::Value;

use crate::cluster::{Cluster, list, text, wait_until};
use crate::web_client::{PAGE_ON, Site, encoded};

#[test]
fn an_upload_comes_back_from_another_member_whole_and_in_ranges() {
    let cluster = Cluster::new(2, &[PAGE_ON]);
    let (publisher, reader) = (Site::of(&cluster[0]), Site::of(&cluster[1]));
    let bytes = fs::read(cluster.file("film", 3_000_000)).unwrap();
    for private in [false, true] {
        let publish = format!("POST /api/v1/publish?name=film.mp4&wait&private={private}");
        let file = publisher.send(&publish, &[], &bytes).json();
        assert_eq!(file["private"], private);
        let download = format!("GET /api/v1/download?link={}", text(&file["link"]));
        let whole = reader.ask(&download);
        assert!(whole.code == 200 && whole.body == bytes);
        assert_eq!(whole.header("content-type"), "video/mp4");

        let same = format!("If-Range: {}", whole.header("etag"));
        let part = reader.send(&download, &["Range: bytes=655000-2700000", &same], b"");
        assert!(part.code == 206 && part.body == bytes[655_000..=2_700_000]);
        assert_eq!(part.header("content-range"), "bytes 655000-2700000/3000000");
        assert_eq!(reader.send(&download, &["Range: bytes=-5"], b"").body, bytes[2_999_995..]);
        assert_eq!(reader.send(&download, &["Range: bytes=3000000-"], b"").code, 416);
        assert_eq!(reader.send(&download, &["Range: bytes=0-1", "If-Range: \"x\""], b"").code, 200);
    }
    let ids = |files: &Value| list(files).iter().map(|file| text(&file["id"])).collect::<Vec<_>>();
    assert_eq!(ids(&publisher.ask("GET /api/v1/list").json()), ids(&cluster[0].json(&["list"])));
    assert_eq!(publisher.ask("GET /api/v1/config").json(), cluster[0].json(&["config", "get"]));

    let found = reader.ask("GET /api/v1/search?q=film").json();
    assert_eq!(list(&found["results"]).len(), 1, "only the public one: {found}");

    let metrics = publisher.ask("GET /metrics").text();
    assert!(metrics.contains("nines_worker{name=\"replicator\",doing="), "{metrics}");
    for line in [
        "nines_members_online 2",
        "nines_worker_restarts{name=\"scrub\"} 0",
        "nines_files{state=\"limited\"} 2",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{metrics}");
    }
}

#[test]
fn a_wrong_or_broken_call_publishes_nothing_and_says_why() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let site = Site::of(&cluster[0]);
    let unknown = format!("GET /api/v1/download?link={}", "ab".repeat(32));
    for (call, code, words) in [
        ("POST /api/v1/publish", 400, "`name` is missing"),
        ("POST /api/v1/publish?name=a&privat=true", 400, "no parameter"),
        ("POST /api/v1/publish?name=a&private=yes", 400, "`true` or `false`"),
        ("POST /api/v1/publish?name=../a", 400, "not a file name"),
        ("POST /api/v1/restore?snapshot=latest&output=here", 400, "must start with /"),
        ("POST /api/v1/invite?uses=0", 400, "`uses` cannot be"),
        ("POST /api/v1/config?key=quota&value=much", 422, "write a size"),
        ("GET /api/v1/status?link=nines:abc", 422, "not a valid link"),
        ("GET /api/v1/invite", 405, ""),
        (&unknown, 503, "no member that is online"),
    ] {
        let answer = site.ask(call);
        assert!(answer.code == code && answer.text().contains(words), "{call}: {}", answer.text());
    }
    site.send("POST /api/v1/publish?name=cut", &["Content-Length: 99", "Connection: cut"], b"half");
    let empty = site.ask("POST /api/v1/publish?name=empty").json();
    assert_eq!(list(&cluster[0].json(&["list"])).len(), 1);
    let download = site.ask(&format!("GET /api/v1/download?link={}", text(&empty["link"])));
    assert_eq!((download.code, download.body.len()), (200, 0));
}

#[test]
fn names_stay_text_in_the_page_and_in_headers() {
    const NAME: &str = "<img src=x>\"'\r\nSet-Cookie: a=b;é.html";
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let (node, site, folder) = (&cluster[0], Site::of(&cluster[0]), cluster.path(NAME));
    node.json(&["config", "set", "name", NAME]);
    node.json(&["config", "set", "site", NAME]);
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join(NAME), "<script>").unwrap();
    let snapshot = text(&node.json(&["backup", folder.to_str().unwrap()])["snapshot"]);
    let publish = format!("POST /api/v1/publish?name={0}&tag={0}", encoded(NAME));
    let link = text(&site.send(&publish, &[], b"<script>").json()["link"]);

    let (file, browse) = (format!("file?link={link}"), format!("browse?snapshot={snapshot}"));
    let (search, failure) =
        (format!("search?q={}", encoded(NAME)), format!("{browse}&path=%3Cimg%20src=x%3E"));
    for view in ["files", "backups", "members", &file, &browse, &search, &failure] {
        let html = site.view(view).text();
        assert!(html.contains("&#60;img src=x&#62;") && !html.contains("<img src=x"), "{html}");
    }
    for subject in [format!("link={link}"), format!("snapshot={snapshot}/{}", encoded(NAME))] {
        let download = site.ask(&format!("GET /api/v1/download?{subject}"));
        assert_eq!(download.body, b"<script>");
        assert_eq!(
            download.header("content-disposition"),
            "attachment; filename=\"_img src_x_____Set-Cookie_ a_b__.html\"; filename*=UTF-8''\
             %3Cimg%20src%3Dx%3E%22%27%0D%0ASet-Cookie%3A%20a%3Db%3B%C3%A9.html"
        );
        assert_eq!(download.header("content-type"), "application/octet-stream");
        assert!(download.header("content-security-policy").ends_with("sandbox"));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_snapshot_is_browsed_and_restored_whatever_bytes_its_names_have() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let (site, name) = (Site::of(&cluster[0]), OsStr::from_bytes(b"caf\xe9"));
    cluster.file("papers/old/letter", 10);
    fs::write(cluster.path("papers/old").join(name), "bytes").unwrap();
    site.ask(&format!("POST /api/v1/backup?path={}", cluster.path("papers").display())).json();

    let href = "api/v1/download?snapshot=latest%2Fold%2Fcaf%E9";
    assert!(site.view("browse?snapshot=latest&path=old").text().contains(href));
    assert_eq!(site.view(href).body, b"bytes");
    assert_eq!(site.ask("GET /api/v1/download?snapshot=latest/old").code, 400);

    let back = cluster.path("back");
    let restore =
        format!("POST /api/v1/restore?snapshot=latest&progress&output={}", back.display());
    let last_line = || -> Value {
        serde_json::from_str(site.ask(&restore).text().lines().last().unwrap()).unwrap()
    };
    assert_eq!(last_line()["reply"]["files"], 2);
    assert_eq!(fs::read(back.join("old").join(name)).unwrap(), b"bytes");
    assert_eq!(last_line()["exit"], 1, "nothing is overwritten");
}

#[test]
fn the_verdict_counts_shared_folders() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    cluster.file("work/plan", 10);
    cluster[0].json(&["folder", "share", cluster.path("work").to_str().unwrap(), "--everyone"]);
    let site = Site::of(&cluster[0]);
    wait_until("it is judged", || {
        site.view("files").text().contains("1 shared folder would be lost with this machine.")
    });
}

#[test]
fn a_long_list_is_paged_and_filtered_but_judged_as_a_whole() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let site = Site::of(&cluster[0]);
    for nth in 0..53 {
        site.send(&format!("POST /api/v1/publish?name=Note{nth}"), &[], &[nth]).json();
    }
    let rows = |view| site.view(view).text().matches("href=\"file?link=").count();
    assert_eq!([rows("files"), rows("files?skip=50"), rows("files?name=nOTE5")], [50, 3, 4]);
    assert_eq!(rows("files?skip=18446744073709551615"), 0);
    assert!(site.view("files").text().contains("53 files would be lost with this machine."));
}

#[test]
fn only_an_admin_is_offered_the_communitys_settings_and_everyone_their_own() {
    let cluster = Cluster::new(2, &[PAGE_ON]);
    let offered = |node: usize| {
        let page = Site::of(&cluster[node]).view("settings");
        ["keep-history", "tolerate"].map(|key| page.text().contains(&format!("config?key={key}")))
    };
    assert_eq!([offered(0), offered(1)], [[true, true], [true, false]]);
}

#[test]
fn the_page_keeps_its_port_follows_the_setting_and_outlasts_a_taken_port() {
    let mut cluster = Cluster::new(1, &[PAGE_ON]);
    let first = Site::of(&cluster[0]);
    assert_eq!(cluster[0].json(&["config", "get", "web"]), *first.address);
    cluster[0].stop();
    cluster[0].start();
    assert_eq!(first.ask("GET /api/v1/status").code, 200);

    cluster[0].json(&["config", "set", "web", "off"]);
    assert!(cluster[0].json(&["status"])["web"].is_null());
    assert!(TcpStream::connect(&first.address).is_err());
    cluster[0].refuses(&["web"], 1, "the page is off");

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    cluster[0].stop();
    cluster[0].json(&["config", "set", "web", &taken.local_addr().unwrap().to_string()]);
    cluster[0].start();
    let status = Site::of(&cluster[0]).ask("GET /api/v1/status").json();
    assert!(text(&status["warnings"][0]).contains("is taken"));

    let moved = cluster[0].json(&["config", "set", "web", "127.0.0.1:0"]);
    let site = Site::of(&cluster[0]);
    assert_eq!(moved, *site.address);
    assert!(list(&site.ask("GET /api/v1/status").json()["warnings"]).is_empty());
}
