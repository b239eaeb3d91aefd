//! Power loss below SQLite. Real commands run under strace; their files are then rebuilt as a disk could hold
//! them at each point, and must open and hold all that was acknowledged.

mod disk;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use disk::{Disk, Event, Tree};
use srm_client::{Agent, Options};
use srm_core::Random;
use srm_lab::{Home, InProcess};

use crate::sandbox::*;

struct Recording {
    start: Disk,
    events: Vec<Event>,
    /// What the home holds before each command, and after the last.
    states: Vec<String>,
}

/// `prepare` and the commands see the disk as `$D`, with the home on it.
fn record(prepare: &str, commands: &[&str]) -> (Disk, Vec<Event>) {
    let sandbox = Sandbox::new();
    let root = sandbox.path("").canonicalize().unwrap().join("disk");
    let setting = format!("export D='{}'; export VSRM_HOME=$D/home; mkdir -p $D", root.display());
    sandbox.ok(&format!("{setting}; {prepare}"));
    let start = Disk::holding(&root);
    sandbox.write(
        "steps",
        commands.iter().map(|line| format!("{line}\necho acknowledged\n")).collect::<String>(),
    );
    sandbox.ok(&format!(
        "{setting}; strace -f -qq -z -y -xx -s 999999 -e signal=none -e trace={} -o log bash -e steps",
        disk::TRACED
    ));
    (start, disk::events(&sandbox.text("log"), &root))
}

/// What a user finds who comes back to the disk: the files that are whole, and the rights after recovery.
fn state(root: &Path) -> Result<String, Box<dyn std::error::Error>> {
    let home = Home::new(root.join("home"));
    let has = |name: &str| home.root().join(name).exists();
    if has("pki/ca.key") || has("pki/ca.crt") {
        home.trust()?;
    }
    let card = has("cards/default.db").then(|| home.card("default")).transpose()?;
    let device = has("devices/default.db").then(|| home.device("default")).transpose()?;
    let Some((card, device)) = card.zip(device).filter(|_| has("pki/ca.crt")) else {
        return Ok("no home".into());
    };
    let mut agent = Agent::new(device, Options::default())?;
    agent.connect(InProcess::new(&card))?;
    let mut words = vec!["home".to_owned()];
    if let Ok(file) = std::fs::read(root.join("r.xml")) {
        words.push(format!("file of {}", srm_client::convert(&file, &agent.keys())?[0].id()));
    }
    for holding in agent.list()? {
        let left = &holding.esf.describe("2030-01-01".parse()?)[0].1;
        let hold = if holding.locked || holding.moving { " (held)" } else { "" };
        words.push(format!("{} on the {}: {left}{hold}", holding.esf.id, holding.place));
    }
    words.extend(agent.damaged()?.iter().map(|(id, _)| format!("{id} damaged")));
    Ok(words.join("; "))
}

fn state_of(tree: &Tree) -> String {
    let folder = tempfile::tempdir().unwrap();
    for (path, bytes) in tree {
        match bytes {
            Some(bytes) => std::fs::write(folder.path().join(path), bytes).unwrap(),
            None => std::fs::create_dir(folder.path().join(path)).unwrap(),
        }
    }
    state(folder.path()).unwrap_or_else(|error| format!("it does not open: {error}"))
}

impl Recording {
    /// Returns how many different disks it tried. Syncs that `is_ignored` picks do nothing.
    fn lose_power(&self, is_ignored: impl Fn(&Path) -> bool) -> Result<usize, String> {
        let mut disk = self.start.clone();
        let mut random = Random::insecure_seeded(1);
        let mut acknowledged = 0;
        let hasher = RandomState::new();
        let mut tried = HashSet::new();
        for (number, event) in self.events.iter().enumerate() {
            acknowledged += usize::from(matches!(event, Event::Acknowledged));
            // Whatever could be on the disk after a write still could just before the next sync.
            if matches!(event, Event::Sync(_) | Event::Acknowledged) {
                for chance in [0, 128, 240, 256] {
                    let tree = disk.after_loss(chance, &mut random);
                    if tried.insert(hasher.hash_one((&tree, acknowledged))) {
                        let found = state_of(&tree);
                        if !self.states.iter().skip(acknowledged).take(2).any(|state| *state == found) {
                            return Err(format!(
                                "before event {number}, after {acknowledged} commands: {found}"
                            ));
                        }
                    }
                }
            }
            if !matches!(event, Event::Sync(path) if is_ignored(path)) {
                disk.apply(event);
            }
        }
        assert_eq!(acknowledged, self.states.len() - 1);
        Ok(tried.len())
    }
}

#[test]
fn making_a_home_installing_using_and_moving_survive_power_loss_and_need_their_syncs() {
    let commands = [
        "vsrm list",
        "vsrm issue cid:a --id r --play --count 5 -o $D/r.xml",
        "vsrm install $D/r.xml",
        "vsrm use cid:a",
        "vsrm move r --to device",
        "vsrm use cid:a",
        "vsrm move r --to card",
    ];
    let (start, events) = record("true", &commands);
    let rights = ["card: 5", "card: 4", "device: 4", "device: 3", "card: 3"]
        .map(|left| format!("home; file of r; r on the {left} of 5 plays left"));
    let states = ["no home", "home", "home; file of r"].map(String::from).into_iter().chain(rights).collect();
    let recording = Recording { start, events, states };
    assert!(recording.lose_power(|_| false).unwrap() > 100);

    for ending in ["/cards", "/pki", "/home", ".db-wal", "default.db"] {
        let is_ignored = |path: &Path| format!("/{}", path.display()).ends_with(ending);
        assert!(recording.lose_power(is_ignored).is_err(), "the syncs of {ending} are not missed");
    }
}

#[test]
fn a_migration_survives_power_loss() {
    let (start, events) = record("cp -r \"$ROOT\"/tests/stored/v1 $D/home", &["vsrm list"]);
    let whole = state_of(&start.after_loss(0, &mut Random::insecure_seeded(1)));
    assert!(whole.contains("moving on the card: 4 of 4"), "{whole}");
    assert!(whole.contains("2 of 3 plays left"), "{whole}");
    let recording = Recording { start, events, states: vec![whole; 2] };
    assert!(recording.lose_power(|_| false).unwrap() > 20);
    assert!(recording.lose_power(|path| path.to_string_lossy().ends_with("-wal")).is_err());
}
