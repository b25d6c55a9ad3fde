//! What the page's new calls refuse. `tests/browser` walks through the views.

use std::io::{BufRead, BufReader, Cursor};
use std::process::Stdio;

use image::{ImageFormat, RgbImage};

use super::column;
use crate::cluster::{Cluster, text};
use crate::search::write;
use crate::web_client::{PAGE_ON, Site, encoded};

#[cfg(target_os = "linux")]
#[test]
fn a_broken_or_enormous_picture_costs_only_its_thumbnail() {
    let (cluster, mut png) = (Cluster::new(1, &[PAGE_ON]), Vec::new());
    RgbImage::from_pixel(640, 480, [200, 0, 0].into())
        .write_to(&mut Cursor::new(&mut png), ImageFormat::Png)
        .unwrap();
    // Its header now claims 60,000 pixels each way.
    let mut enormous = png.clone();
    enormous[16..24].copy_from_slice(&[60_000u32.to_be_bytes(); 2].concat());
    let sum = crc32fast::hash(&enormous[12..29]);
    enormous[29..33].copy_from_slice(&sum.to_be_bytes());
    for (name, bytes) in
        [("good", &png[..]), ("cut", &png[..200]), ("enormous", &enormous), ("script", b"<svg/>")]
    {
        write(&cluster, &format!("photos/{name}.png"), bytes);
    }
    let link =
        text(&cluster[0].json(&["publish", cluster.path("photos").to_str().unwrap()])["link"]);
    let (site, before) = (Site::of(&cluster[0]), cluster[0].peak_memory());
    let thumbnail = |name| site.view(&format!("thumbnail?link={link}/{name}.png"));
    assert_eq!(["cut", "enormous", "script"].map(|name| thumbnail(name).code), [422; 3]);
    let good = thumbnail("good");
    let picture = image::load_from_memory(&good.body).unwrap().into_rgb8();
    assert_eq!((picture.dimensions(), good.header("content-type")), ((320, 240), "image/jpeg"));
    assert!(picture[(9, 9)][0] > 190 && cluster[0].peak_memory() < before + (20 << 20));
}

#[test]
fn an_uploaded_folder_stays_in_its_place_and_one_that_breaks_off_leaves_nothing() {
    let cluster = Cluster::new(1, &[PAGE_ON]);
    let site = Site::of(&cluster[0]);
    let upload = |name: &str, path: &str, end: &str| {
        let body = format!(
            "--b\r\nContent-Disposition: form-data; name=\"0\"; filename=\"{}\"\r\n\r\nbytes{end}",
            encoded(path)
        );
        let line = format!("POST /api/v1/publish-folder?name={}", encoded(name));
        site.send(&line, &["Content-Type: multipart/form-data; boundary=b"], body.as_bytes())
    };
    let (end, outside) = ("\r\n--b--\r\n", cluster.path("outside"));
    for (name, path) in
        [("trip", "../../../x"), ("trip", outside.to_str().unwrap()), ("..", "x"), ("trip", "")]
    {
        assert_eq!(upload(name, path, end).code, 400, "{name} {path}");
    }
    assert_ne!(upload("trip", "cut", "").code, 200);
    let large = format!("{}{end}", "x".repeat(20 << 20));
    let published = text(&upload("large", "film", &large).json()["link"]);
    cluster[0].json(&["unpublish", &published]);
    let link = text(&upload("trip", "day 1/\"a\".txt", end).json()["link"]);
    assert_eq!(column(&cluster[0].json(&["list", &link]), "path"), ["day 1", "day 1/\"a\".txt"]);
    assert_eq!(column(&cluster[0].json(&["list"]), "name"), ["trip"]);
    assert!(!outside.exists() && cluster[0].home.join("uploads").read_dir().unwrap().count() == 0);
}

#[test]
fn the_page_that_sets_a_home_up_has_the_guards_of_the_rest() {
    let cluster = Cluster::new(0, &[]);
    let (node, mut url) = (cluster.blank(), String::new());
    let mut web = node
        .command(&["web", "--print"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    BufReader::new(web.stdout.take().unwrap()).read_line(&mut url).unwrap();
    let site = Site::at(url.trim());
    let folder = site.ask("GET /").header("location").replace("/welcome", "");
    let found = format!("POST {folder}/api/v1/enter?way=found&listen=127.0.0.1:0");
    let codes = [
        site.bare(&found, &[], b"").code,
        site.send(&found, &["Origin: http://localhost:1"], b"").code,
        site.send(&found, &["Host: rebound.invalid"], b"").code,
        site.ask(&found.replace("found", "join&invite=cut")).code,
    ];
    web.kill().unwrap();
    web.wait().unwrap();
    assert_eq!(codes, [401, 403, 403, 422]);
    node.refuses(&["status"], 1, "no node");
}
