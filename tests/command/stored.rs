//! Data that a released version stored must open whole. These files are never made again; see their README.

use serde_json::{Value, json};

use crate::folder::Folder;

/// The key of the song's rights.
const KEY: &str = "000102030405060708090a0b0c0d0e0f";

/// The entry of these rights in what `list` answers.
fn listed(folder: &Folder, flags: &str, id: &str) -> Value {
    let listing = folder.ok(&format!("list --json {flags}")).json();
    let found = listing["rights"].as_array().unwrap().iter().find(|rights| rights["esf"]["id"] == id);
    found.unwrap_or_else(|| panic!("no {id} in {listing}")).clone()
}

/// The constraints that an ESF puts on playing alone.
fn constraints(esf: &Value) -> &Value {
    let clauses = esf["permissions"][0]["clauses"].as_array().unwrap();
    &clauses.iter().find(|clause| clause["action"] == "play").unwrap()["constraints"]
}

fn count_left(rights: &Value) -> &Value {
    &constraints(&rights["esf"])[0]["remaining"]
}

/// The device's journal has the move of the rights "moving", and they are disabled meanwhile.
fn has_an_unfinished_move(folder: &Folder) {
    let pending = &folder.ok("list --on device --json").json()["pending"];
    assert_eq!([&pending[0]["ro_id"], &pending[0]["step"]], ["moving", "move to card"]);
    assert_eq!(listed(folder, "--on device", "moving")["moving"], true);
}

#[test]
fn a_card_and_a_device_of_version_1_keep_their_rights_journal_and_history() {
    let folder = Folder::with_stored("v1");
    let vsrm = |words: &str| folder.ok(&format!("--at 2030-01-02 {words}"));
    has_an_unfinished_move(&folder);
    assert_eq!(vsrm("use cid:moving --json").receipt(), ("card".into(), 3));
    let song = vsrm("use cid:song@example.com --show-key --json").json();
    assert_eq!(song["key"], KEY);
    let terms = constraints(&song["receipt"]["state"]).as_array().unwrap();
    assert_eq!(terms[0], json!({ "type": "count", "original": 3, "remaining": 1 }));
    assert!(
        terms.contains(&json!({ "type": "interval", "length": "P7D", "started": "2030-01-01T00:00:00Z" })),
        "{song}"
    );

    let film = &vsrm("use cid:film --for 10m --json").json()["receipt"];
    assert!(film["place"] == "device" && film["verified"] == true, "{film}");
    assert_eq!(
        *constraints(&film["state"]),
        json!([
            { "type": "accumulated", "original": "PT1H", "remaining": "P0DT0H20M0S" },
            { "type": "individual", "identities": ["IMSI:1"] },
        ])
    );

    let device = vsrm("device show --json").json();
    assert_eq!([&device["domains"], &device["registrations"]], [&json!(["family-001"]), &json!(1)]);
    folder.ok("issue cid:gone --id gone --play --count 1 -o gone.xml");
    assert_eq!(folder.exits(3, "install gone.xml --to device --json").reason(), "already-installed");
    folder.ok("device forget gone");
    assert_eq!(folder.exits(3, "install gone.xml --json").reason(), "already-installed");
}

#[test]
fn a_snapshot_an_image_a_trace_and_a_group_of_version_1_open() {
    let folder = Folder::with_stored("v1");
    folder.ok("lab import home/card.json copy");
    assert_eq!(count_left(&listed(&folder, "--card copy --on card", "ro-0001")), 2);
    folder.ok("trace home/run.trace --show-keys --json").shows(r#"["remainingCount","2"]"#).shows(KEY);
    assert_eq!(folder.ok("trace replay home/run.trace --fresh --json").json()["differences"], json!([]));
    folder.ok("bcast issue tv 0102030405060708090a0b0c --exclude 1 --play -o tv.bcro");
    assert_eq!(folder.ok("install tv.bcro --to device --json").json()["installed"][0]["verified"], true);
    folder.ok("lab restore installed");
    assert_eq!(count_left(&listed(&folder, "--on card", "ro-0001")), 3);
}

#[test]
fn a_card_and_a_device_of_version_2_keep_their_rights_issuer_and_journal() {
    let folder = Folder::with_stored("v2");
    folder.ok("card list").shows("unix:/run/far/vsrm.sock").shows("tcp:127.0.0.1:7816").shows("real");
    has_an_unfinished_move(&folder);
    assert_eq!(folder.ok("use cid:moving --json").receipt(), ("card".into(), 3));
    folder.ok("device create b");
    folder.ok("move parent --to device --device b");
    folder.ok("issue cid:k --parent cid:p --protect --device b -o child.ro");
    folder.ok("install child.ro --to device --device b");
    assert_eq!(folder.ok("use cid:k --device b --json").receipt().1, 3);
    folder.ok("issue cid:gone --id gone --play --count 1 -o gone.xml");
    assert_eq!(folder.exits(3, "install gone.xml --device b --json").reason(), "already-installed");
    folder.ok("lab restore installed");
    assert_eq!(count_left(&listed(&folder, "--on card", "parent")), 5);
}

#[test]
fn a_card_keeps_its_logical_channels_and_a_home_its_simulators() {
    let folder = Folder::with_stored("v2-channels");
    folder.ok("card list").shows("dialled").shows("127.0.0.1:35963").shows("127.0.0.1:35964");
    let trace = folder.ok("trace home/run.trace --json").json();
    let consume =
        trace["exchanges"].as_array().unwrap().iter().find(|exchange| exchange["command"] == "CONSUME");
    assert_eq!(consume.unwrap()["channel"], 1);
    assert_eq!(folder.remaining(), 4);
    folder.ok("use cid:song --logical-channel");
    assert_eq!(folder.remaining(), 3);
}
