//! What a family does on its first day: seeing what there is, backups to live with, and pasting.

mod backups;
mod browsing;
mod input;
mod page;

use serde_json::Value;

use crate::cluster::{Node, list, text};

/// All that a command says to a person.
fn said(node: &Node, args: &[&str]) -> String {
    let output = node.command(args).env("TZ", "XXX-5:30").output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn column(rows: &Value, key: &str) -> Vec<String> {
    list(rows).iter().map(|row| text(&row[key])).collect()
}
