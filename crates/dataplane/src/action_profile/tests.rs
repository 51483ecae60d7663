//! Checks an action selector's choices by hand, and its bookkeeping under random writes.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::table::Parameter;

fn selector() -> ActionProfile {
    let parameters = vec![Parameter { name: "port".into(), bits: 9 }];
    let actions = vec![Action { name: "forward".into(), parameters }];
    ActionProfile::new(ProfileSchema { name: "hops".into(), has_selector: true, actions }.into())
}

fn forward(port: u32) -> ActionCall {
    ActionCall { action: 0, arguments: vec![port.into()] }
}

fn weighted<T>(member: T, weight: u32) -> Weighted<T> {
    Weighted { member, weight, watch: None }
}

/// Returns the argument of the action that each of the first hashes selects.
fn choices(profile: &ActionProfile, reference: Reference, hashes: u32) -> Vec<u64> {
    (0..hashes).filter_map(|hash| Some(profile.select(reference, hash)?.1[0])).collect()
}

#[test]
fn a_group_is_in_the_order_of_its_handles() {
    let mut profile = selector();
    [7, 5].into_iter().for_each(|id| profile.insert_member(id, &forward(id)).unwrap());
    profile.insert_group(1, vec![weighted(7, 2), weighted(5, 3)], 0).unwrap();
    // Member 7 has the handle 0 and member 5 has 1. Then 5 takes 2 and 3, and 7 takes 4.
    assert_eq!(choices(&profile, Reference::Group(1), 6), [7, 5, 5, 5, 7, 7]);
}

#[test]
fn a_member_is_selected_only_while_its_port_is_up() {
    let mut profile = selector();
    let watching = |port| Weighted { watch: Some(Watch::Port(port)), ..weighted(forward(port), 1) };
    let set = profile.insert_action_set(&[watching(0), watching(1)]).unwrap();
    assert_eq!(choices(&profile, set, 2), [0u64; 0]);
    profile.set_ports_up(&[0, 1].into_iter().collect());
    assert_eq!(choices(&profile, set, 2), [0, 1]);
    profile.set_ports_up(&[1].into_iter().collect());
    assert_eq!(choices(&profile, set, 2), [1, 1]);
}

#[test]
fn a_huge_weight_is_refused() {
    let refused = selector().insert_action_set(&[weighted(forward(1), u32::MAX)]);
    assert_eq!(refused, Err(ProfileError::Full));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// A member's id is also its action's argument.
    #[test]
    fn shares_follow_the_weights_and_nothing_leaks(
        writes in vec((0..9, 1..5u32, vec((1..5u32, 1..4u32), 0..4)), 150),
    ) {
        let (mut profile, mut references) = (selector(), Vec::new());
        for (kind, id, listed) in writes {
            let members = Vec::from_iter(listed.iter().map(|&(id, weight)| weighted(id, weight)));
            let actions = listed.iter().map(|&(id, weight)| weighted(forward(id), weight));
            match kind {
                0 => _ = profile.insert_member(id, &forward(id)),
                1 => _ = profile.delete_member(id),
                2 => _ = profile.insert_group(id, members, 0),
                3 => _ = profile.modify_group(id, members),
                4 => _ = profile.delete_group(id),
                5 => references.extend(profile.refer_to_member(id)),
                6 => references.extend(profile.refer_to_group(id)),
                7 => references.extend(profile.insert_action_set(&Vec::from_iter(actions))),
                _ => references.drain(..).for_each(|reference| profile.release(reference)),
            }
            for &reference in &references {
                let shares: Vec<_> = match reference {
                    Reference::Member(id) => vec![(id, 1)],
                    Reference::Group(id) => {
                        let (_, group) = profile.groups(id..=id).next().unwrap();
                        group.members.iter().map(|one| (one.member, one.weight)).collect()
                    }
                    Reference::ActionSet(id) => {
                        let port = |call: &ActionCall| call.arguments[0].to_u32_digits()[0];
                        profile.action_set(id).map(|one| (port(&one.member), one.weight)).collect()
                    }
                };
                let repeated = shares.iter().flat_map(|&(id, times)| vec![id.into(); times as usize]);
                let mut expected: Vec<u64> = repeated.collect();
                let mut chosen = choices(&profile, reference, expected.len() as u32);
                expected.sort_unstable();
                chosen.sort_unstable();
                prop_assert_eq!(chosen, expected);
            }
        }
        references.into_iter().for_each(|reference| profile.release(reference));
        (1..5).for_each(|id| _ = profile.delete_group(id));
        (1..5).for_each(|id| _ = profile.delete_member(id));
        prop_assert!(profile.members.is_empty() && profile.groups.is_empty());
        prop_assert_eq!(profile.total_weight, 0);
        prop_assert_eq!(profile.member_handles.released.len() as u32, profile.member_handles.next);
    }
}
