use proptest::prelude::*;
use srm_formats::bcast::Mask;

use super::*;

/// Runs that alternate, starting with `first`.
fn mask(first: bool, runs: &[u32]) -> Mask {
    let ends: Vec<u32> =
        runs.iter().scan(0, |end, run| Some(*end + run).inspect(|next| *end = *next)).collect();
    Mask::excluding(
        ends[ends.len() - 1],
        (0..runs.len())
            .filter(|index| (index % 2 == 0) != first)
            .map(|index| ends[index] - runs[index]..ends[index]),
    )
    .unwrap()
}

#[test]
fn the_worked_examples_are_read_and_never_written_longer() {
    let long = |value: u32| format!("1111111 {:022b}", value - 162);
    let middle = |value: u32| format!("1111110 {:07b}", value - 34);
    let blocks = format!(
        "0 000110 111110 0001 11110 100 01 {} {} {} {}",
        middle(79),
        middle(91),
        middle(99),
        long(202)
    );
    let outliers = format!("1 000011 00 {} {} 00 {}", middle(90), middle(80), long(338));
    for (coding, body, length, expected) in [
        (
            "01",
            "11110 101 0010100101011010".into(),
            24,
            mask(false, &[2, 1, 1, 1, 2, 1, 1, 1, 1, 2, 1, 1, 1]),
        ),
        ("10", blocks, 98, mask(false, &[20, 15, 2, 80, 92, 100, 203])),
        ("11", outliers, 68, mask(false, &[1, 90, 1, 80, 2, 338])),
    ] {
        let coded = bits(&format!("{coding} {body} 00"));
        assert_eq!(body.replace(' ', "").len(), length);
        assert_eq!(Mask::from_bytes(&coded).unwrap(), expected);
        assert!(expected.to_bytes().unwrap().len() <= coded.len());
    }
}

#[test]
fn a_mixed_mask_gets_a_coding_for_each_part() {
    let runs: Vec<u32> = [1; 200].into_iter().chain([500_000, 1, 499_799]).collect();
    assert!(mask(true, &runs).to_bytes().unwrap().len() < 45);
}

#[test]
fn a_group_of_a_million_and_runs_past_one_block_come_back() {
    let random = &mut Random::insecure_seeded(1);
    let noisy: Vec<u32> = (0..500_000).map(|_| u32::from(random.array::<1>()[0] % 3) + 1).collect();
    for expected in [mask(true, &noisy), mask(true, &[9_000_000, 1, 4_194_466, 1, 7])] {
        assert!(Mask::from_bytes(&expected.to_bytes().unwrap()).unwrap() == expected);
    }
}

#[test]
fn a_compressed_mask_cannot_expand_without_bound() {
    refused(
        Mask::from_bytes(&bits(&format!("10 1 001111 {}", format!("1111111{}", "1".repeat(22)).repeat(16)))),
        "limit of 16777216 devices",
    );
}

fn cost(tops: &[(usize, usize)], value: usize) -> usize {
    tops.iter().find(|(top, _)| value <= *top).unwrap().1
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_writer_is_never_longer_than_the_best_single_coding(
        first: bool,
        runs in prop::collection::vec(prop_oneof![4 => 1..3_u32, 2 => 1..40_u32, 1 => 1..400_u32], 1..300),
    ) {
        let mask = mask(first, &runs);
        let block = |value| cost(&[(1, 2), (3, 3), (5, 4), (9, 6), (17, 8), (33, 10), (161, 14), (4_194_465, 29)], value);
        let nole = |value| cost(&[(15, 6), (271, 10), (65_807, 18)], value);
        let plain: Vec<bool> = (0..mask.size()).map(|position| mask.contains(position)).collect();
        let outliers = [false, true].into_iter().filter(|rare| plain.contains(rare)).map(|rare| {
            let gaps: Vec<_> = plain.split(|bit| *bit == rare).map(<[bool]>::len).collect();
            1 + nole(gaps.len() - 2) + gaps.into_iter().map(block).sum::<usize>()
        });
        let blocks = 1 + nole(runs.len() - 1) + runs.iter().map(|run| block(*run as usize - 1)).sum::<usize>();
        let best = outliers.chain([blocks, block(plain.len() - 1) + plain.len()]).min().unwrap();
        let written = mask.to_bytes().unwrap();
        prop_assert!(written.len() <= (best + 4).div_ceil(8));
        prop_assert_eq!(Mask::from_bytes(&written).unwrap(), mask);
    }
}
