use srm_daemon::{CardConfig, Control, Cut, Effect, Fault, Image, Lost, Report};

use super::*;

const CHALLENGE: [u8; 5] = [0x00, 0x84, 0, 0, 8];

fn with_rights(card: Card) -> (Card, Session) {
    let mut session = selected(&card);
    ask(&mut session, &change(1, Change::Install(bundle(rights("r", 9, 9))))).unwrap();
    (card, session)
}

fn open() -> (Card, Session) {
    with_rights(Card::in_memory(CardConfig::open()).unwrap())
}

#[test]
fn a_torn_file_holds_the_old_state_or_the_new() {
    for (cut, expected) in
        [(Cut::BeforeApdu(1), 9), (Cut::BeforeWrite(1), 9), (Cut::AfterWrite(1), 8), (Cut::AfterApdu(1), 8)]
    {
        let folder = tempfile::tempdir().unwrap();
        let (card, mut session) =
            with_rights(Card::create(folder.path().join("card"), CardConfig::open()).unwrap());
        card.control(Control::Tear { cut, stay_out: true }).unwrap();
        assert_eq!(send(&mut session, &change(2, consume(1)).to_command().unwrap()), Err(Lost::Power));
        assert_eq!(session.reset(), Err(Lost::NoCard));
        assert_eq!(
            left(&Card::open(folder.path().join("card")).unwrap().entries().unwrap()[0].esf),
            expected,
            "{cut}"
        );
    }
}

#[test]
fn each_fault_does_what_it_says_to_its_occurrence_only() {
    let request = |operation| change(operation, consume(1)).to_command().unwrap().to_apdus(true).remove(0);
    let (_, mut clean) = open();
    let second = [2, 3].map(|operation| clean.transmit(&request(operation)).unwrap())[1].clone();
    let mut flipped = second.clone();
    flipped[second.len() / 2] ^= 1;
    for (effect, answer, remaining) in [
        (Effect::DropReply, Err(Lost::Reply), 6),
        (Effect::Status(0x6F00), Ok(vec![0x6F, 0]), 7),
        (Effect::Truncate(3), Ok(second[..3].to_vec()), 6),
        (Effect::Corrupt, Ok(flipped), 6),
        (Effect::Delay(1), Ok(second.clone()), 6),
    ] {
        let (card, mut session) = open();
        let mut fault = Fault::new(effect);
        fault.instruction = Some(Instruction::Consume as u8);
        fault.occurrence = Some(2);
        card.control(Control::Fault(fault)).unwrap();
        let answers = [2, 3, 4].map(|operation| session.transmit(&request(operation)));
        assert_eq!((&answers[1], left(&card.entries().unwrap()[0].esf)), (&answer, remaining), "{effect:?}");
    }
}

#[test]
fn a_seeded_probability_hits_the_same_commands_each_time() {
    let hits = |seed| {
        let (card, mut session) = open();
        let mut fault = Fault::new(Effect::DropReply);
        fault.probability = Some(0.25);
        fault.seed = seed;
        card.control(Control::Fault(fault)).unwrap();
        (0..400).filter(|_| session.transmit(&CHALLENGE).is_err()).collect::<Vec<_>>()
    };
    assert!(hits(1) == hits(1));
    assert!(hits(1) != hits(2));
    assert!((70..130).contains(&hits(1).len()));
}

#[test]
fn a_seed_makes_challenges_repeat() {
    let challenge = |seed: Option<u64>| {
        let (card, _) = open();
        seed.iter().for_each(|seed| drop(card.control(Control::Seed(*seed))));
        card.session().transmit(&CHALLENGE).unwrap()
    };
    assert!(challenge(Some(7)) == challenge(Some(7)));
    assert!(challenge(Some(7)) != challenge(Some(8)));
    assert!(challenge(None) != challenge(None));
}

#[test]
fn an_image_keeps_state_history_and_operations() {
    let (card, mut session) = open();
    ask(&mut session, &change(2, consume(1))).unwrap();
    let Report::Image(image) = card.control(Control::Export).unwrap() else { panic!("no image") };
    let copy = Image::from_bytes(&image.to_bytes()).unwrap().card_in_memory().unwrap();
    let Ok(Reply::Consumed { key, state, .. }) = ask(&mut selected(&copy), &change(2, consume(1))) else {
        panic!("not consumed")
    };
    assert_eq!((key, left(&state), copy.profile().id), (Some(KEY.into()), 8, card.profile().id));
    let newer = String::from_utf8(image.to_bytes())
        .unwrap()
        .replace("\"vsrm_card_image\": 1", "\"vsrm_card_image\": 2");
    assert!(Image::from_bytes(newer.as_bytes()).unwrap_err().to_string().contains("has version 2"));
}

#[test]
fn cards_and_sessions_on_one_thread_share_nothing() {
    let (first, _) = open();
    let second = Card::in_memory(CardConfig::open()).unwrap();
    assert_eq!(ask(&mut first.session(), &Request::Info), Err(StatusWord::OUT_OF_ORDER));
    assert_eq!(ask(&mut selected(&second), &Request::Read(Handle(1))), Err(StatusWord::NOT_FOUND));
}

#[test]
fn a_bundle_that_does_not_fit_leaves_nothing_behind() {
    let size = rights("r", 1, 1).to_bytes().unwrap().len() as u64;
    let card = Card::in_memory(CardConfig::open().capacity(2 * size)).unwrap();
    let install =
        |count| change(1, Change::Install(Bundle { verified: false, esfs: vec![rights("r", 1, 1); count] }));
    assert_eq!(ask(&mut selected(&card), &install(3)), Err(StatusWord::FULL));
    assert_eq!(ask(&mut selected(&card), &install(2)), Ok(Reply::Handles(vec![Handle(1), Handle(2)])));
}
