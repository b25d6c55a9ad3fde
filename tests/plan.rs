//! `plan` and the small simulations, as scripts and admins call them.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn run(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_nines"))
        .arg("--json")
        .args(arguments.split(' '))
        .output()
        .unwrap()
}

fn answer(arguments: &str) -> Value {
    let output = run(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn plans_are_printed_in_their_documented_shapes() {
    let storage = answer("plan storage --members 100 --uptime 1/3");
    assert_eq!((&storage["rows"], &storage["excess"]), (&json!(59), &json!(5.9)));
    assert!((storage["nines"].as_f64().unwrap() - 3.0001).abs() < 1e-4);
    assert_eq!(
        answer("plan replicas --sizes 1,1,4 --capacity 12 --unavailability 25% --method optimal"),
        json!({ "replicas": [2, 2, 2], "unavailability": 0.0625 })
    );
    assert_eq!(
        answer("plan cliques --uptimes 0.5,0.75,50%,0.75 --storage 1 --method selfish"),
        json!({ "cliques": [[1, 3], [0, 2]], "worst": 0.25, "mean": 0.15625 })
    );
}

#[test]
fn sizes_come_from_a_folder_without_its_empty_files() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("sub")).unwrap();
    for (name, bytes) in [("a", "1"), ("empty", ""), ("sub/b", "1234")] {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let plan = answer(&format!(
        "plan replicas --folder {} --capacity 8 --unavailability 0.5 --method uniform",
        folder.path().display()
    ));
    assert_eq!((&plan["files"], &plan["replicas"]), (&json!(["a", "sub/b"]), &json!([4, 1])));
}

#[test]
fn bad_numbers_are_refused_with_their_cause() {
    for (arguments, code, cause) in [
        ("plan storage --members 9 --uptime 1.5", 2, "from 0 to 1"),
        ("plan storage --members 9 --uptime 0.5 --target -1", 2, "above 0"),
        ("plan cliques --uptimes -0.1,0.5", 2, "from 0 to 1"),
        ("plan cliques --uptimes=", 2, "from 0 to 1"),
        ("plan cliques --slots 9-25", 2, "hours of the day"),
        ("plan replicas --sizes 1,0 --capacity 9 --unavailability 0.5", 2, "size zero"),
        (
            "plan replicas --sizes 1 --capacity 99999999999999999999 --unavailability 0.5",
            2,
            "16 EiB",
        ),
        (
            "plan replicas --sizes 7,1GB --capacity 1TB --unavailability 0.5 --method optimal",
            1,
            "greedy",
        ),
    ] {
        let output = run(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && message.contains(cause),
            "{arguments}: {message}"
        );
    }
}

#[test]
fn the_same_seed_gives_the_same_simulation() {
    for simulation in ["allocation --sets 2", "cliques --members 60 --method explicit,random,slots"]
    {
        let [first, again, other] =
            [1, 1, 2].map(|seed| answer(&format!("simulate {simulation} --seed {seed}")));
        assert!(first == again && first != other, "{simulation}");
    }
}
