use super::*;

/// With rights in `place` that have 2 of 3 plays left.
fn worn(bench: &Bench, place: Place) -> Agent {
    let mut agent = bench.agent();
    agent
        .install(&rights("r", vec![Constraint::count(3)]), place)
        .and_then(|_| agent.consume(&song(), Action::Play, 0))
        .unwrap();
    agent
}

#[test]
fn rights_pass_between_two_devices_with_their_state_and_key() {
    let first = Bench::new();
    let second = first.neighbour();
    worn(&first, Place::Device).move_rights(&"r".into(), Place::Card).unwrap();
    second.agent().move_rights(&"r".into(), Place::Device).unwrap();
    assert_eq!(second.offline().consume(&song(), Action::Play, 0).unwrap().0, Some(KEY.into()));
    assert_eq!((first.list(), second.list()), (vec![], vec!["device: 1 of 3 plays left".into()]));
    assert!(matches!(
        second.agent().install(&rights("r", vec![Constraint::count(3)]), Place::Device),
        Err(Error::WouldRefill(_))
    ));
}

#[test]
fn a_full_card_leaves_the_rights_usable_where_they_were() {
    let bench = Bench::with(FIXTURE.secure_card().capacity(10));
    let mut agent = worn(&bench, Place::Device);
    assert!(matches!(
        agent.move_rights(&"r".into(), Place::Card),
        Err(Error::Card { status: StatusWord::FULL, .. })
    ));
    let other = rights("other", vec![Constraint::count(1)]);
    assert!(agent.install(&other, Place::Card).is_err());
    assert!(agent.install(&other, Place::Device).is_ok());
    assert_eq!(bench.list(), ["device: 2 of 3 plays left", "device: 1 of 1 plays left"]);
}

#[test]
fn a_card_that_meets_another_device_first_may_lose_the_rights_to_it() {
    let first = Bench::new();
    let mut agent = worn(&first, Place::Device);
    let second = first.neighbour();
    first.pull_at(Cut::AfterWrite(1));
    assert!(agent.move_rights(&"r".into(), Place::Card).is_err());
    assert!(matches!(first.offline().consume(&song(), Action::Play, 0), Err(Error::Moving(_))));
    second.agent().move_rights(&"r".into(), Place::Device).unwrap();
    assert_eq!((first.list(), second.list()), (vec![], vec!["device: 2 of 3 plays left".into()]));
}

#[test]
fn rights_on_their_way_out_are_of_no_use_to_another_device() {
    for (cut, settled) in
        [(Cut::AfterWrite(1), "card: 2 of 3 plays left"), (Cut::BeforeWrite(2), "device: 2 of 3 plays left")]
    {
        let first = Bench::new();
        let mut agent = worn(&first, Place::Card);
        first.pull_at(cut);
        assert!(agent.move_rights(&"r".into(), Place::Device).is_err());
        first.card.control(Control::Unlock(None)).unwrap();
        let mut other = first.neighbour().agent();
        assert!(matches!(other.consume(&song(), Action::Play, 0), Err(Error::Moving(_))));
        assert!(matches!(other.move_rights(&"r".into(), Place::Device), Err(Error::Moving(_))));
        assert_eq!(first.list(), [settled]);
    }
}

#[test]
fn a_different_card_in_the_slot_settles_nothing() {
    let bench = Bench::new();
    let mut agent = worn(&bench, Place::Device);
    bench.pull_at(Cut::AfterWrite(1));
    assert!(agent.move_rights(&"r".into(), Place::Card).is_err());
    // An open card, or another certified one, can even claim the id of the right one.
    let id = bench.card.profile().id;
    let certified = CardConfig::secure(FIXTURE.identity(pki::Role::Card).unwrap(), FIXTURE.trust());
    for config in [FIXTURE.secure_card(), CardConfig::open().id(id), certified.id(id)] {
        let elsewhere = Bench { device: bench.device.clone(), ..Bench::with(config) };
        assert_eq!(elsewhere.list(), ["device: 2 of 3 plays left (moving)"]);
        assert!(matches!(elsewhere.agent().move_rights(&"r".into(), Place::Card), Err(Error::Moving(_))));
    }
    assert_eq!(bench.list(), ["card: 2 of 3 plays left"]);
}

#[test]
fn domain_rights_work_on_the_device_and_stay_there() {
    let bench = Bench::new();
    let mut esf = esf("r", Vec::new());
    esf.domain = true;
    let mut agent = bench.agent();
    let rights = Rights::from_esfs(vec![esf]).unwrap();
    assert!(agent.install(&rights, Place::Card).unwrap_err().is_refusal());
    agent.install(&rights, Place::Device).unwrap();
    assert!(agent.move_rights(rights.id(), Place::Card).unwrap_err().is_refusal());
    assert_eq!(agent.consume(&song(), Action::Play, 0).unwrap().1.place, Place::Device);
}

#[test]
fn a_key_that_an_open_card_sent_garbled_is_not_kept() {
    let bench = Bench::with(CardConfig::open());
    let mut fault = srm_daemon::Fault::new(srm_daemon::Effect::Corrupt);
    let mut agent = worn(&bench, Place::Card);
    fault.instruction = Some(message::Instruction::MoveOut as u8);
    bench.card.control(Control::Fault(fault)).unwrap();
    assert!(agent.move_rights(&"r".into(), Place::Device).unwrap_err().to_string().contains("differently"));
    bench.card.control(Control::Clear).unwrap();
    agent.move_rights(&"r".into(), Place::Device).unwrap();
    assert_eq!(agent.consume(&song(), Action::Play, 0).unwrap().0, Some(KEY.into()));
}

#[test]
fn an_install_that_was_cut_is_not_taken_for_done() {
    let bench = Bench::new();
    let rights = rights("r", vec![Constraint::count(1)]);
    let mut agent = bench.agent();
    bench.pull_at(Cut::BeforeWrite(1));
    assert!(agent.install(&rights, Place::Card).is_err());
    assert!(matches!(bench.offline().install(&rights, Place::Device), Err(Error::Unfinished(_))));
    bench.agent().install(&rights, Place::Device).unwrap();
}

#[test]
fn a_step_whose_card_is_gone_can_be_abandoned_either_way() {
    use srm_client::Assume;
    for (assume, left) in [(Assume::NotOnCard, &["device: 2 of 3 plays left"][..]), (Assume::OnCard, &[])] {
        let bench = Bench::new();
        let mut agent = worn(&bench, Place::Device);
        bench.pull_at(Cut::BeforeWrite(1));
        agent.move_rights(&"r".into(), Place::Card).unwrap_err();
        let elsewhere = Bench { device: bench.device.clone(), ..Bench::new() };
        elsewhere.device.abandon(&"r".into(), assume).unwrap();
        assert_eq!(elsewhere.list(), left);
        assert!(matches!(elsewhere.device.abandon(&"r".into(), assume), Err(Error::NothingUnfinished(_))));
    }
}
