use srm_formats::rel::Offer;

use super::*;

fn family(parent_terms: Vec<Constraint>) -> [Rights; 2] {
    let mut parent = esf("parent", parent_terms);
    let mut child = Offer::new(esf("child", Vec::new()));
    parent.assets = vec![Asset::new("subscription", None)];
    child.esf.permissions = Vec::new();
    child.parent = Some("subscription".into());
    [Offer::new(parent), child].map(|offer| {
        srm_client::convert(
            offer.to_rel(None).unwrap().as_bytes(),
            &srm_client::Keys::new(Clock::system().now()),
        )
        .unwrap()
        .remove(0)
    })
}

#[test]
fn on_the_device_a_child_gives_the_key_and_its_parent_pays() {
    let bench = Bench::new();
    let [parent, child] = family(vec![Constraint::count(1)]);
    let mut agent = bench.agent();
    agent.install(&child, Place::Device).unwrap();
    assert!(matches!(agent.consume(&song(), Action::Play, 0), Err(Error::Denied(Denial::NotGranted { .. }))));
    agent.install(&parent, Place::Device).unwrap();
    let (key, receipt) = agent.consume(&song(), Action::Play, 0).unwrap();
    assert_eq!((key, receipt.state.id.as_str()), (Some(KEY.into()), "parent"));
    assert!(matches!(agent.consume(&song(), Action::Play, 0), Err(Error::Denied(Denial::CountSpent))));
    assert!(agent.move_rights(child.id(), Place::Card).unwrap_err().to_string().contains("stateful"));
}

#[test]
fn a_stateless_parent_is_folded_in_on_the_way_to_a_card() {
    let bench = Bench::new();
    let relatives = family(vec![Constraint::Datetime { start: None, end: "2031-01-01".parse().ok() }]);
    let mut agent = bench.agent();
    assert!(agent.install(&relatives[1], Place::Card).unwrap_err().to_string().contains("does not hold"));
    agent.install_among(&relatives[1], Place::Card, &relatives).unwrap();
    assert_eq!(bench.list(), ["card: until 2031-01-01"]);
    assert_eq!(bench.neighbour().agent().consume(&song(), Action::Play, 0).unwrap().0, Some(KEY.into()));
}
