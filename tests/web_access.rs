//! Local access: other users and other sites are refused, and logs hold no secret.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::cluster::{Cluster, binary, text, wait_until};
use crate::web_client::{PAGE_ON, Site};

/// The user `nobody`.
const STRANGER: u32 = 65_534;

#[test]
fn nothing_is_served_without_the_token_or_to_another_site() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let site = Site::of(&cluster[0]);
    let door = site.bare(&format!("GET /?token={}", site.token), &[], b"");
    let (page, cookie) = (door.header("location"), door.header("set-cookie"));
    assert!(!page.contains(&site.token) && cookie.contains("HttpOnly"));
    assert!(cookie.contains(&format!("Path={};", page.replace("files", ""))));
    let cookie = format!("Cookie: other=1; {}", cookie.split(';').next().unwrap());

    let (view, change) = (format!("GET {page}"), "POST /api/v1/config?key=quota&value=1");
    let cut = format!("Authorization: Bearer {}", &site.token[..65]);
    for call in ["GET /", "GET /?token=", "GET /metrics", "GET /api/v1/status", &view, change] {
        for headers in [&[][..], &[&*cut], &["Cookie: nines-token="]] {
            assert_eq!(site.bare(call, headers, b"").code, 401, "{call} {headers:?}");
        }
        for foreign in [
            "Host: rebound.example",
            "Host: localhost.rebound.example",
            "Origin: http://other.example",
            "Origin: http://127.0.0.1:1",
            "Origin: null",
        ] {
            assert_eq!(site.send(call, &[foreign], b"").code, 403, "{call} {foreign}");
        }
    }
    assert_eq!(cluster[0].json(&["config", "get", "quota"]), 10_000_000_000u64);

    let shown =
        site.bare(&view, &[&cookie, "Host: localhost:1", "Origin: http://localhost:1"], b"");
    assert!(shown.code == 200 && !shown.text().contains(&site.token));
    assert!(shown.header("content-security-policy").starts_with("default-src 'none'"));
}

#[test]
fn the_browser_is_given_a_url_that_works_once() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let (site, browser) = (Site::of(&cluster[0]), cluster.path("browser"));
    fs::write(&browser, "#!/bin/sh\necho \"$1\" > \"$0.url\"\n").unwrap();
    fs::set_permissions(&browser, fs::Permissions::from_mode(0o755)).unwrap();
    assert!(
        cluster[0].command(&["web"]).env("BROWSER", &browser).output().unwrap().status.success()
    );
    let url = || fs::read_to_string(cluster.path("browser.url")).unwrap_or_default();
    wait_until("the browser starts", || url().ends_with('\n'));
    assert!(!url().contains(&site.token));
    let open = url().trim().replace(&format!("http://{}", site.address), "GET ");
    assert_eq!([(); 2].map(|()| site.bare(&open, &[], b"").code), [303, 401]);
}

#[test]
fn another_user_can_neither_read_the_token_nor_call_the_node() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let home = &cluster[0].home;
    for name in ["", "node.sock", "web-token"] {
        assert_eq!(home.join(name).metadata().unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
    // Only root can be someone else.
    if !rustix::process::geteuid().is_root() {
        return;
    }
    let open =
        |path: &std::path::Path| fs::set_permissions(path, fs::Permissions::from_mode(0o777));
    let program = cluster.path("nines");
    open(&cluster.path("")).unwrap();
    assert!(Command::new("cp").arg(binary()).arg(&program).status().unwrap().success());
    let complaint = || {
        let mut status = Command::new(&program);
        let done = status.uid(STRANGER).arg("--home").arg(home).arg("status").output().unwrap();
        assert!(!done.status.success() && done.stdout.is_empty());
        String::from_utf8(done.stderr).unwrap()
    };
    assert!(complaint().contains("Permission denied"));
    // The node checks the caller itself, should the modes ever be loosened.
    ["", "version", "node.sock"].iter().for_each(|name| open(&home.join(name)).unwrap());
    complaint();
    assert!(fs::read_to_string(cluster[0].log()).unwrap().contains("a call from another user"));
}

#[test]
fn the_fullest_logs_hold_no_secret() {
    let mut cluster = Cluster::new(1, &[PAGE_ON]);
    let traced = |node: &mut crate::cluster::Node| {
        node.stop();
        node.start_with(&[("RUST_LOG", "trace")]);
    };
    traced(&mut cluster[0]);
    let site = Site::of(&cluster[0]);
    let invite = text(&site.ask("POST /api/v1/invite").json()["invite"]);
    cluster.enter(&["join", &invite], &[]);
    traced(&mut cluster[1]);
    cluster.converge();

    let link = site.send("POST /api/v1/publish?name=a&private&wait", &[], b"secret").json();
    let (link, reader) = (text(&link["link"]), Site::of(&cluster[1]));
    assert_eq!(reader.ask(&format!("GET /api/v1/download?link={link}")).body, b"secret");
    reader.view(&format!("search?q={link}"));
    reader.bare(&format!("GET /?token={}", reader.token), &["Host: wrong.example"], b"");
    cluster[1].refuses(&["fetch", &link[..link.len() - 1]], 1, "not a valid link");
    cluster[1].refuses(&["fetch", &format!("{link}/missing")], 1, "missing");
    cluster[0].json(&["backup", &cluster.file("diary", 100), "--wait"]);
    cluster[0].json(&["unpublish", &link]);

    let logs: String =
        cluster.nodes.iter().map(|node| fs::read_to_string(node.log()).unwrap()).collect();
    assert!(logs.contains("TRACE"));
    let phrases = cluster.nodes.iter().map(|node| &node.phrase);
    for secret in [&site.token, &reader.token, &invite, &link].into_iter().chain(phrases) {
        // Any telling part would be as bad as the whole.
        for start in (0..secret.len() - 24).step_by(8) {
            assert!(!logs.contains(&secret[start..start + 24]), "{secret} is in a log");
        }
    }
}
