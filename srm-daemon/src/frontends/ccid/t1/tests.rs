use proptest::prelude::*;

use super::*;
use crate::frontends::ccid::lrc;

/// IFSC 16, with an LRC.
fn card() -> T1 {
    T1::new(&Transmission::of(&[0x3B, 0x80, 0x81, 0x11, 0x10]))
}

fn block(pcb: u8, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0, pcb, u8::try_from(data.len()).unwrap()], data].concat();
    bytes.push(lrc(&bytes));
    bytes
}

fn react(card: &mut T1, bytes: &[u8]) -> Reaction {
    card.receive(bytes).unwrap_or_else(|error| Reaction::Send(card.reject(error)))
}

#[track_caller]
fn expect(card: &mut T1, sent: &[u8], pcb: u8, data: &[u8]) {
    assert_eq!(react(card, sent), Reaction::Send(block(pcb, data)));
}

#[test]
fn chains_go_both_ways_and_a_block_is_repeated_on_request() {
    let mut card = card();
    expect(&mut card, &block(0xC1, &[2]), 0xE1, &[2]);
    expect(&mut card, &block(0x20, &[1, 2]), 0x90, &[]);
    // The host has missed the acknowledgement.
    expect(&mut card, &block(0x81, &[]), 0x90, &[]);
    assert_eq!(react(&mut card, &block(0x40, &[3])), Reaction::Run(vec![1, 2, 3]));
    card.answer(vec![7, 8, 9], 0);
    assert_eq!(card.proceed(), Reaction::Send(block(0x20, &[7, 8])));
    expect(&mut card, &block(0x81, &[]), 0x20, &[7, 8]);
    expect(&mut card, &block(0x90, &[]), 0x40, &[9]);
    expect(&mut card, &block(0x91, &[]), 0x40, &[9]);
}

#[test]
fn invalid_blocks_are_asked_for_again_and_never_run() {
    let mut card = card();
    expect(&mut card, &[0, 0, 1, 5, 0], 0x81, &[]);
    expect(&mut card, &block(0x40, &[5]), 0x82, &[]);
    expect(&mut card, &block(0x00, &[5; 17]), 0x82, &[]);
    expect(&mut card, &block(0xC1, &[0]), 0x82, &[]);
    expect(&mut card, &block(0xE3, &[1]), 0x82, &[]);
    expect(&mut card, &[], 0x82, &[]);
    assert_eq!(react(&mut card, &block(0x00, &[5])), Reaction::Run(vec![5]));
    card.answer(vec![0x90, 0], 0);
    card.proceed();
    // The same I-block again must not run twice.
    expect(&mut card, &block(0x00, &[5]), 0x92, &[]);
}

#[test]
fn a_request_for_time_is_repeated_until_it_is_granted() {
    let mut card = card();
    react(&mut card, &block(0x00, &[5]));
    assert_eq!(card.extend(), block(0xC3, &[10]));
    expect(&mut card, &block(0x81, &[]), 0xC3, &[10]);
    expect(&mut card, &block(0xE3, &[9]), 0xC3, &[10]);
    assert_eq!(react(&mut card, &block(0xE3, &[10])), Reaction::Wait);
    card.answer(vec![0x90, 0], 1);
    assert_eq!(card.proceed(), Reaction::Send(block(0xC3, &[10])));
    expect(&mut card, &block(0xE3, &[10]), 0x00, &[0x90, 0]);
}

#[test]
fn resynchronisation_restarts_the_numbers_and_an_abort_drops_the_chain() {
    let mut card = card();
    expect(&mut card, &block(0x20, &[1]), 0x90, &[]);
    expect(&mut card, &block(0xC0, &[]), 0xE0, &[]);
    expect(&mut card, &block(0x20, &[2]), 0x90, &[]);
    expect(&mut card, &block(0xC2, &[]), 0xE2, &[]);
    assert_eq!(react(&mut card, &block(0x40, &[3])), Reaction::Run(vec![3]));
    card.stay_mute();
    assert_eq!(react(&mut card, &block(0x82, &[])), Reaction::Mute);
    assert_eq!(react(&mut card, &block(0x00, &[4])), Reaction::Run(vec![4]));
}

#[test]
fn a_chain_longer_than_any_apdu_is_refused_at_its_end() {
    let mut card = card();
    for number in 0..5000 {
        react(&mut card, &block(if number % 2 == 0 { 0x20 } else { 0x60 }, &[0; 16]));
    }
    expect(&mut card, &block(0x00, &[]), 0x00, &[0x67, 0]);
}

/// A host by the rules of 11.6.3.2, on a line that corrupts the blocks which `noise` picks.
fn exchange(card: &mut T1, command: &[u8], mut noise: impl FnMut() -> bool) -> (Vec<Vec<u8>>, Vec<u8>) {
    let mut pieces = command.chunks(16).peekable();
    let mut next_piece = |number: u8| {
        let piece = pieces.next().unwrap();
        block(number << 6 | u8::from(pieces.peek().is_some()) << 5, piece)
    };
    let mut own_number = 0;
    let mut card_number = 0;
    let mut information = next_piece(0);
    let mut outgoing = information.clone();
    let mut run = Vec::new();
    let mut response = Vec::new();
    loop {
        outgoing[1] ^= u8::from(noise());
        let mut reaction = react(card, &outgoing);
        if let Reaction::Run(apdu) = reaction {
            card.answer(apdu.repeat(2), 2);
            run.push(apdu);
            reaction = card.proceed();
        }
        let Reaction::Send(incoming) = reaction else { panic!("{reaction:?}") };
        let pcb = incoming[1];
        outgoing = match pcb {
            _ if noise() => block(0x81 | card_number << 4, &[]),
            0xC3 => block(0xE3, &incoming[3..4]),
            0x80..=0x92 if pcb >> 4 & 1 == own_number => information.clone(),
            0x80..=0x92 if information[1] & 0x20 == 0 => block(0x82 | card_number << 4, &[]),
            0x80..=0x92 => {
                own_number ^= 1;
                information = next_piece(own_number);
                information.clone()
            }
            _ => {
                assert_eq!(pcb >> 6, card_number);
                response.extend(&incoming[3..incoming.len() - 1]);
                if pcb & 0x20 == 0 {
                    return (run, response);
                }
                card_number ^= 1;
                block(0x80 | card_number << 4, &[])
            }
        };
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn whatever_blocks_are_corrupted_a_command_runs_once_and_its_response_arrives_whole(
        command in prop::collection::vec(any::<u8>(), 1..100),
        noise in prop::collection::vec(prop::bool::weighted(0.3), 0..80),
    ) {
        let mut noise = noise.into_iter();
        let (run, response) = exchange(&mut card(), &command, || noise.next().unwrap_or(false));
        prop_assert_eq!(response, command.repeat(2));
        prop_assert_eq!(run, [command]);
    }
}
