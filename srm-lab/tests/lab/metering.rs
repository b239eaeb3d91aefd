use std::io::Cursor;

use srm_formats::dcf::{Dcf, Packer};

use super::*;

fn seconds(count: u64) -> Period {
    Period::from_seconds(count)
}

#[test]
fn pauses_are_free_and_checkpoints_are_charged_once() {
    for place in [Place::Card, Place::Device] {
        let bench = Bench::new();
        let mut agent = bench.agent();
        agent
            .install(
                &rights("r", vec![Constraint::accumulated(seconds(59)), Constraint::timed_count(2, 15)]),
                place,
            )
            .unwrap();
        let mut using = agent.begin(&song(), Action::Play).unwrap();
        assert_eq!(using.key(), Some(&KEY.into()));
        bench.pass(10);
        using.pause();
        bench.pass(1000);
        using.checkpoint().and_then(|()| using.checkpoint()).unwrap();
        assert_eq!(
            bench.list(),
            [format!("{place}: 49 s of 59 s left, 2 of 2 plays left (counted after 15 s) (locked)")]
        );
        assert!(matches!(bench.agent().consume(&song(), Action::Play, 1), Err(Error::Locked(_))));
        using.resume();
        bench.pass(5);
        assert_eq!(using.remaining(), Some(Duration::from_secs(44)));
        assert_eq!(using.finish().unwrap().rendered, 15);
        assert_eq!(
            bench.list(),
            [format!("{place}: 44 s of 59 s left, 1 of 2 plays left (counted after 15 s)")]
        );
    }
}

#[test]
fn an_interval_sets_a_deadline_that_a_pause_does_not_move() {
    let bench = Bench::new();
    let mut agent = bench.agent();
    agent.install(&rights("r", vec![Constraint::interval(seconds(100))]), Place::Card).unwrap();
    let deadline = agent.begin(&song(), Action::Play).unwrap().deadline();
    bench.pass(60);
    let mut using = agent.begin(&song(), Action::Play).unwrap();
    using.pause();
    bench.pass(30);
    assert_eq!(
        (deadline, using.deadline(), using.remaining()),
        ("2030-01-01T00:01:40Z".parse().ok(), deadline, Some(Duration::from_secs(10)))
    );
}

#[test]
fn a_charge_that_missed_the_card_is_settled_once_at_the_next_connection() {
    let bench = Bench::new();
    let mut agent = bench.agent();
    agent.install(&rights("r", vec![Constraint::accumulated(seconds(50))]), Place::Card).unwrap();
    let using = agent.begin(&song(), Action::Play).unwrap();
    bench.pass(20);
    bench.card.control(Control::Eject).unwrap();
    assert!(using.finish().is_err());
    assert_eq!(bench.neighbour().list(), ["card: 50 s of 50 s left (locked)"]);
    assert_eq!([bench.list(), bench.list()], [["card: 30 s of 50 s left"]; 2]);
}

#[test]
fn the_operator_can_free_the_lock_of_a_device_that_is_gone() {
    let bench = Bench::new();
    let mut agent = bench.agent();
    agent.install(&rights("r", vec![Constraint::accumulated(seconds(50))]), Place::Card).unwrap();
    std::mem::forget(agent.begin(&song(), Action::Play).unwrap());
    let mut other = bench.neighbour().agent();
    assert!(matches!(other.consume(&song(), Action::Play, 1), Err(Error::Locked(_))));
    bench.card.control(Control::Unlock(None)).unwrap();
    assert_eq!(other.consume(&song(), Action::Play, 99).unwrap().1.rendered, 50);
}

#[test]
fn the_best_rights_are_taken_from_either_place() {
    let bench = Bench::new();
    let mut agent = bench.agent();
    let until = Constraint::Datetime { start: None, end: "2030-01-02".parse().ok() };
    for (id, constraint, place) in [
        ("three", Constraint::count(3), Place::Card),
        ("one", Constraint::count(1), Place::Device),
        ("dated", until, Place::Card),
    ] {
        agent.install(&rights(id, vec![constraint]), place).unwrap();
    }
    let mut next = || {
        agent
            .consume(&song(), Action::Play, 0)
            .map(|(_, receipt)| receipt.state.id.to_string())
            .inspect(|_| bench.pass(200_000))
            .ok()
    };
    assert_eq!(
        std::iter::from_fn(&mut next).collect::<Vec<_>>(),
        ["dated", "one", "three", "three", "three"]
    );
}

#[test]
fn stateful_rights_are_installed_once_wherever_they_go() {
    let bench = Bench::new();
    let counted = rights("r", vec![Constraint::count(1)]);
    let unlimited = rights("free", Vec::new());
    let mut agent = bench.agent();
    agent.install(&counted, Place::Card).and_then(|_| agent.remove(counted.id())).unwrap();
    for place in [Place::Card, Place::Device] {
        assert!(matches!(agent.install(&counted, place), Err(Error::WouldRefill(_))));
        agent.install(&unlimited, place).and_then(|_| agent.install(&unlimited, place)).unwrap();
    }
    assert!(matches!(bench.neighbour().agent().install(&counted, Place::Card), Err(Error::WouldRefill(_))));
    assert_eq!(bench.list(), ["card: unlimited", "device: unlimited"]);
}

#[test]
fn a_key_that_does_not_fit_the_content_costs_nothing() {
    for place in [Place::Card, Place::Device] {
        let bench = Bench::new();
        let mut file = Cursor::new(Vec::new());
        Packer::new(song(), [8; 16].into())
            .write(&b"content"[..], 7, &mut file, &mut Random::insecure_seeded(1))
            .unwrap();
        let mut agent = bench.agent();
        let dcf = Dcf::read(&mut file).unwrap();
        agent.install(&rights("r", vec![Constraint::count(1)]), place).unwrap();
        assert!(matches!(agent.play(&dcf.containers[0], file, Action::Play), Err(Error::Format(_))));
        assert_eq!(bench.list(), [format!("{place}: 1 of 1 plays left")]);
    }
}

#[test]
fn a_recording_is_charged_to_access_and_save_or_to_neither() {
    let bench = Bench::new();
    let mut esf = esf("r", Vec::new());
    esf.permissions.extend([
        Permission::of(Action::Access, vec![Constraint::count(3)]),
        Permission::of(Action::Save, vec![Constraint::count(1)]),
    ]);
    let mut agent = bench.agent();
    assert!(agent.install(&Rights::from_esfs(vec![esf]).unwrap(), Place::Card).unwrap().kept_on_device);
    assert_eq!(agent.record(&song(), 60, |key| Ok(key.clone())).unwrap(), KEY.into());
    assert!(matches!(agent.record(&song(), 60, |_| Ok(())), Err(Error::Denied(Denial::CountSpent))));
    assert_eq!(bench.list(), ["card: unlimited", "device: 2 of 3 accesses left; 0 of 1 recordings left"]);
    bench.device.configure(|settings| settings.secure_time = false).unwrap();
    assert!(bench.agent().record(&song(), 0, |_| Ok(())).unwrap_err().to_string().contains("secure time"));
}

#[test]
fn content_is_paid_for_as_it_is_read_and_stops_when_it_cannot_be() {
    use std::io::Read;
    for place in [Place::Card, Place::Device] {
        let bench = Bench::new();
        let mut file = Cursor::new(Vec::new());
        Packer::new(song(), KEY.into())
            .write(&[0; 99][..], 99, &mut file, &mut Random::insecure_seeded(1))
            .unwrap();
        let dcf = Dcf::read(&mut file).unwrap();
        let mut agent = bench.agent();
        agent.install(&rights("r", vec![Constraint::accumulated(seconds(20))]), place).unwrap();

        let (using, mut content) = agent.play(&dcf.containers[0], file.clone(), Action::Play).unwrap();
        bench.clock.advance(Duration::from_millis(7100));
        content.read_exact(&mut [0]).unwrap();
        assert_eq!(bench.list(), [format!("{place}: 12 s of 20 s left (locked)")]);
        using.finish().unwrap();
        assert!(content.read_exact(&mut [0]).unwrap_err().to_string().contains("has ended"));

        let (_using, mut content) = agent.play(&dcf.containers[0], file, Action::Play).unwrap();
        bench.pass(13);
        assert!(content.read_exact(&mut [0]).unwrap_err().to_string().contains("no rendering time is left"));
    }
}

#[test]
fn a_running_clock_is_charged_with_no_call_and_a_failed_charge_stops_rendering() {
    let bench = Bench { clock: Clock::system(), ..Bench::new() };
    let mut agent = bench.agent();
    agent.install(&rights("r", vec![Constraint::accumulated(seconds(9000))]), Place::Card).unwrap();
    let using = agent.begin(&song(), Action::Play).unwrap();
    let wait_until = |is_done: &dyn Fn() -> bool| {
        let started = std::time::Instant::now();
        while !is_done() {
            assert!(started.elapsed().as_secs() < 60);
            std::thread::yield_now();
        }
    };
    bench.pass(3600);
    wait_until(&|| {
        bench.card.entries().unwrap()[0].esf.describe(bench.clock.now())[0].1.starts_with("1 h 29 min")
    });
    bench.card.control(Control::Eject).unwrap();
    bench.pass(5);
    wait_until(&|| using.remaining() == Some(Duration::ZERO));
}
