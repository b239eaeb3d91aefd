//! One changed byte in a store, wherever it is.

use std::path::Path;

use super::*;

/// On the card and the device each: rights with 1 of 5 left, others, and some that were removed. A move to the
/// card has been cut after the card's write.
fn fill(folder: &Path) {
    let bench = Bench {
        card: Card::create(folder.join("card"), CardConfig::open()).unwrap(),
        device: Device::create(folder.join("device"), &FIXTURE.settings()).unwrap(),
        ..Bench::new()
    };
    let mut agent = bench.agent();
    for place in [Place::Card, Place::Device] {
        for name in ["worn", "other", "gone"] {
            agent.install(&counted(&format!("{name}-{place}")), place).unwrap();
        }
        (0..4).for_each(|_| drop(agent.consume(&format!("worn-{place}").into(), Action::Play, 0).unwrap()));
        agent.remove(&format!("gone-{place}").into()).unwrap();
    }
    agent.install(&counted("moving"), Place::Device).unwrap();
    bench.pull_at(Cut::AfterWrite(1));
    agent.move_rights(&"moving".into(), Place::Card).unwrap_err();
}

fn counted(id: &str) -> Rights {
    let mut esf = esf(id, vec![Constraint::count(5)]);
    esf.assets[0].content_id = id.into();
    Rights::from_esfs(vec![esf]).unwrap()
}

fn open(folder: &Path) -> Option<Bench> {
    let card = Card::open(folder.join("card")).ok()?;
    let device = Device::open(folder.join("device")).ok()?;
    device.settings().ok()?;
    Some(Bench { card, device, clock: Clock::system() })
}

fn replace(path: &Path, old: &[u8], new: &[u8]) {
    let mut bytes = std::fs::read(path).unwrap();
    let at = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes[at..at + new.len()].copy_from_slice(new);
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn a_raised_count_is_reported_by_name_while_other_rights_work() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path());
    replace(&folder.path().join("card"), &[0x10, 0, 0, 0, 5, 0, 0, 0, 1], &[0x10, 0, 0, 0, 5, 0, 0, 0, 5]);
    replace(&folder.path().join("device"), b"\"remaining\":1", b"\"remaining\":5");
    let bench = open(folder.path()).unwrap();
    let mut agent = bench.agent();
    assert_eq!(
        agent.damaged().unwrap(),
        [("worn-card".into(), Place::Card), ("worn-device".into(), Place::Device)]
    );
    for place in [Place::Card, Place::Device] {
        let worn = format!("worn-{place}");
        let error = agent.consume(&worn.as_str().into(), Action::Play, 0).unwrap_err();
        assert!(matches!(&error, Error::Damaged(id, at) if id.as_str() == worn && *at == place), "{error}");
        agent.consume(&format!("other-{place}").into(), Action::Play, 0).unwrap();
        assert_eq!(agent.remove(&worn.as_str().into()).unwrap(), [place]);
        assert!(matches!(agent.install(&counted(&worn), place), Err(Error::WouldRefill(_))));
    }
    assert_eq!(agent.damaged().unwrap(), []);
    assert!(matches!(
        bench.neighbour().agent().install(&counted("worn-card"), Place::Card),
        Err(Error::WouldRefill(_))
    ));
}

/// Whatever still works must give no more than was left, and only the right key.
fn check_nothing_is_gained(bench: &Bench, stranger: &srm_client::Settings, place: &str) {
    let mut agent = bench.offline();
    drop(agent.connect(InProcess::new(&bench.card)));
    let mut other = Agent::new(Device::in_memory(stranger).unwrap(), Options::default()).unwrap();
    drop(other.connect(InProcess::new(&bench.card)));
    for id in ["worn-card", "gone-card"] {
        assert!(other.install(&counted(id), Place::Card).is_err(), "{place}: {id} is refilled");
    }
    for id in ["worn-device", "gone-device", "gone-card"] {
        assert!(agent.install(&counted(id), Place::Device).is_err(), "{place}: {id} is refilled");
    }
    let holdings = agent.list().or_else(|_| bench.device.holdings()).unwrap_or_default();
    let usable = holdings.iter().filter(|holding| holding.esf.id.as_str() == "moving" && !holding.moving);
    assert!(usable.count() <= 1, "{place}: moved rights are doubled");
    for id in ["worn-card", "worn-device"] {
        let mut key = || agent.consume(&id.into(), Action::Play, 0).ok().map(|(key, _)| key);
        assert!(key().is_none_or(|key| key == Some(KEY.into())), "{place}: {id} has another key");
        assert!(key().is_none(), "{place}: {id} plays twice");
    }
}

/// `VSRM_EVERY_BYTE=1` tries every byte that is in use. Otherwise it is the pages' headers and one in seven.
#[test]
fn no_changed_byte_refills_or_doubles_rights() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path());
    let stranger = Bench::new().neighbour().device.settings().unwrap();
    let sound = ["card", "device"].map(|name| (name, std::fs::read(folder.path().join(name)).unwrap()));
    let stride = if std::env::var_os("VSRM_EVERY_BYTE").is_some() { 1 } else { 7 };
    let mut opened = 0;
    for (name, bytes) in &sound {
        // The first page has only the schema.
        for offset in (4096..bytes.len()).filter(|at| bytes[*at] != 0 && (at % 4096 < 16 || at % stride == 0))
        {
            let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            sound.iter().for_each(|(name, bytes)| std::fs::write(scratch.path().join(name), bytes).unwrap());
            let mut changed = bytes.clone();
            changed[offset] ^= 1 << (offset % 3);
            std::fs::write(scratch.path().join(name), changed).unwrap();
            if let Some(bench) = open(scratch.path()) {
                opened += 1;
                check_nothing_is_gained(&bench, &stranger, &format!("byte {offset} of the {name}"));
            }
        }
    }
    assert!(opened > 300, "{opened}");
}
