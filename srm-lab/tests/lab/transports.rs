//! The agent against cards and links that misbehave.

use srm_client::link;
use srm_client::transport::{Transport, TransportError};
use srm_daemon::{Effect, Fault};

use super::*;

struct Scripted<F>(F);

impl<F: FnMut(&[u8]) -> Result<Vec<u8>, TransportError> + Send> Transport for Scripted<F> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        self.0(apdu)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        Ok(Vec::new())
    }
}

#[test]
fn a_card_that_never_stops_announcing_data_is_cut_off() {
    for answer in [&[0x61, 0x00][..], &[0xAA, 0x61, 0x01]] {
        let error =
            link::transmit(&mut Scripted(|_: &[u8]| Ok(answer.to_vec())), &[0, 0x84, 0, 0, 8]).unwrap_err();
        assert!(error.to_string().contains("keeps announcing"));
    }
    let mut sent = 0;
    let response = link::transmit(
        &mut Scripted(|_: &[u8]| Ok(vec![0x6C, 9]).inspect(|_| sent += 1)),
        &[0, 0x84, 0, 0, 8],
    )
    .unwrap();
    assert_eq!((response.status.0, sent), (0x6C09, 2));
}

#[test]
fn the_largest_esf_passes_through_both_profiles() {
    let mut large = esf("r", vec![Constraint::Individual { identities: vec!["x".repeat(65_526)] }]);
    large.ro_alias = "a".repeat(65_519);
    large.assets[0].asset_id = "b".repeat(65_504);
    assert_eq!(large.to_bytes().unwrap().len(), Esf::MAX_LENGTH);
    for profile in [Protocol::T0, Protocol::T1] {
        let mut agent = Bench::with(FIXTURE.secure_card().profile(profile)).agent();
        agent
            .install(&Rights::from_esfs(vec![large.clone()]).unwrap(), Place::Card)
            .and_then(|_| agent.move_rights(&large.id, Place::Device))
            .unwrap();
        assert!(agent.list().unwrap()[0].esf == large.clone().without_keys());
    }
}

#[test]
fn a_long_list_comes_in_pages() {
    let mut agent = Bench::new().agent();
    (0..600).for_each(|number| drop(agent.install(&rights(&number.to_string(), Vec::new()), Place::Card)));
    assert_eq!(
        agent.list().unwrap().iter().map(|holding| holding.handle.unwrap().0).collect::<Vec<_>>(),
        Vec::from_iter(1..=600)
    );
}

#[test]
fn under_a_rain_of_faults_each_grant_is_charged_and_no_use_twice() {
    for (seed, effect) in (0..).zip([
        Effect::DropReply,
        Effect::Corrupt,
        Effect::Truncate(1),
        Effect::Truncate(30),
        Effect::Status(0x6F00),
    ]) {
        let bench = Bench::new();
        let mut fault = Fault::new(effect);
        let mut agent = bench.agent();
        agent.install(&rights("r", vec![Constraint::count(100)]), Place::Card).unwrap();
        fault.probability = Some(0.15);
        fault.seed = seed;
        bench.card.control(Control::Fault(fault)).unwrap();
        let left = || match bench.card.entries().unwrap()[0].esf.permissions[0].clauses[0].constraints[0] {
            Constraint::Count { remaining, .. } => remaining,
            _ => unreachable!(),
        };
        let granted = (0..60).filter(|_| {
            let before = left();
            let result = agent.consume(&song(), Action::Play, 0);
            assert!(before - left() == 1 || result.is_err() && before == left(), "{effect:?}: {result:?}");
            result.is_ok()
        });
        assert!(granted.count() > 40, "{effect:?}");
    }
}

#[test]
fn a_command_is_never_resent_to_a_card_that_was_swapped_in() {
    let first = Bench::with(CardConfig::open());
    let second = Bench::with(CardConfig::open());
    let mut sessions = vec![second.card.session(), first.card.session()];
    let mut agent = first.offline();
    let swapping = move |apdu: &[u8]| {
        let response = sessions.last_mut().unwrap().transmit(apdu).unwrap();
        if apdu[1] == 0x30 && sessions.pop().is_some() { Err(TransportError::NoCard) } else { Ok(response) }
    };
    agent.connect(Scripted(swapping)).unwrap();
    assert!(matches!(
        agent.install(&rights("r", vec![Constraint::count(1)]), Place::Card),
        Err(Error::OtherCard(_))
    ));
    assert_eq!((first.list().len(), second.list().len()), (1, 0));
}

#[test]
fn a_use_whose_rights_vanish_with_its_answer_is_not_charged_to_others() {
    let bench = Bench::with(CardConfig::open());
    let mut session = bench.card.session();
    let mut neighbour = Some(bench.neighbour().agent());
    let mut agent = bench.offline();
    let losing = move |apdu: &[u8]| {
        let response = session.transmit(apdu).unwrap();
        neighbour.take_if(|_| apdu[1] == 0x46).map_or(Ok(response), |mut other| {
            other.remove(&"first".into()).map(|_| Err(TransportError::NoCard)).unwrap()
        })
    };
    agent.connect(Scripted(losing)).unwrap();
    [("first", 1), ("second", 5)].into_iter().for_each(|(id, count)| {
        drop(agent.install(&rights(id, vec![Constraint::count(count)]), Place::Card))
    });
    assert!(agent.consume(&song(), Action::Play, 0).unwrap_err().to_string().contains("took effect"));
    assert_eq!(bench.list(), ["card: 5 of 5 plays left"]);
}

#[test]
fn an_agent_can_insist_on_a_secure_card() {
    let bench = Bench::with(CardConfig::open());
    let mut options = Options::default();
    options.require_secure = true;
    assert!(
        Agent::new(bench.device, options)
            .unwrap()
            .connect(InProcess::new(&bench.card))
            .unwrap_err()
            .to_string()
            .contains("requires a secure")
    );
}

#[test]
fn a_use_that_races_a_move_of_its_own_device_finds_the_rights() {
    // The move lands before the card is asked for its list, or between the list and the CONSUME.
    for ins in [0x22, 0x46] {
        let bench = Bench::with(CardConfig::open());
        let mut mover = Some(bench.agent());
        bench.agent().install(&rights("r", vec![Constraint::count(3)]), Place::Card).unwrap();
        let mut session = bench.card.session();
        let racing = move |apdu: &[u8]| {
            if let Some(mut mover) = mover.take_if(|_| apdu[1] == ins) {
                mover.move_rights(&"r".into(), Place::Device).unwrap();
            }
            Ok(session.transmit(apdu).unwrap())
        };
        let mut agent = bench.offline();
        agent.connect(Scripted(racing)).unwrap();
        assert_eq!(agent.consume(&song(), Action::Play, 0).unwrap().1.place, Place::Device);
    }
}

#[test]
fn a_card_without_the_optional_commands_still_takes_every_step() {
    let bench = Bench::with(CardConfig::open());
    let mut session = bench.card.session();
    let older = move |apdu: &[u8]| match apdu[1..3] {
        [0x28 | 0x58, _] => Ok(vec![0x6D, 0]),
        [0x30 | 0x50, 2 | 3] => Ok(vec![0x6A, 0x86]),
        _ => Ok(session.transmit(apdu).unwrap()),
    };
    let issuer = FIXTURE.identity(pki::Role::Issuer).unwrap();
    let mut agent = bench.offline();
    let mut keys = agent.keys();
    keys.issuers = issuer.chain().into();
    let offer =
        srm_formats::rel::Offer::new(esf("r", vec![Constraint::accumulated(Period::from_seconds(9))]));
    let recipient = srm_formats::roap::Recipient::Device(FIXTURE.settings().identity.key().public_key());
    let object =
        srm_formats::roap::Issuer::new(issuer).protect(&offer, &recipient, keys.at, &mut Random::system());
    let issued = srm_client::convert(object.unwrap().as_bytes(), &keys).unwrap().remove(0);
    agent.connect(Scripted(older)).unwrap();
    agent.install(&issued, Place::Card).unwrap();
    agent.begin(&song(), Action::Play).unwrap().finish().unwrap();
    agent.move_rights(issued.id(), Place::Device).unwrap();
    agent.move_rights(issued.id(), Place::Card).unwrap();
    assert_eq!(agent.damaged().unwrap(), []);
    assert!(matches!(agent.consume(&"cid:other".into(), Action::Play, 0), Err(Error::NoRights(_))));
}

/// This fails by not compiling. The release's types could all be shared between threads.
const _: fn() = || {
    fn is_shareable<T: Send + Sync>() {}
    is_shareable::<srm_daemon::Session>();
    is_shareable::<srm_lab::InProcess>();
};
