use std::sync::atomic::{AtomicBool, Ordering};

use forwarder_ebpf::hash::mix;
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::trie::root;
use proptest::prelude::*;

use super::*;
use crate::state::model::Capacity;
use crate::tables::memory::Sizes;
use crate::testing::seeded;

const ROOT: u32 = root::routes(0, true);

fn forest(routes: u32) -> (Arc<Memory>, Forest) {
    let capacity = Capacity { vrfs: 1, ports: 1, routes, flows: 16, tunnels: 1, rules: 1 };
    let memory = Arc::new(Memory::private(Sizes::new(&capacity, 1)).unwrap());
    (Arc::clone(&memory), Forest::new(memory))
}

fn apply(forest: &mut Forest, changes: &[(Key, Target)]) {
    forest.stage(ROOT, changes).unwrap();
    forest.commit().for_each(drop);
    reclaim(forest);
}

fn reclaim(forest: &mut Forest) {
    forest.heap().seal();
    forest.heap().reclaim();
}

fn naive(routes: &Routes, address: Key) -> Target {
    let covering = routes.iter().filter(|(key, _)| address.truncated(key.len) == **key);
    covering.max_by_key(|(key, _)| key.len).map_or(Target::NONE, |(_, target)| *target)
}

/// The first and last address of a prefix, and their neighbours outside it.
fn edges(key: Key) -> [Key; 4] {
    let (first, last) = (key.bits(), key.bits() | Key::host_mask(key.len));
    [first, last, first.wrapping_sub(1), last.wrapping_add(1)].map(|bits| Key::from_bits(bits, 128))
}

/// Keys that differ in a few bits at one of a few depths, so that they nest and collide.
fn clustered_key() -> impl Strategy<Value = Key> {
    (
        0..3u64,
        prop::sample::select(vec![0u32, 14, 22, 58, 64, 90, 118]),
        0..1024u128,
        0..=14u32,
        any::<bool>(),
    )
        .prop_map(|(cluster, depth, bits, extra, host)| {
            let base = u128::from(mix(cluster)) << 64 | u128::from(mix(cluster << 8));
            let len = if host { 128 } else { (depth + extra).min(128) };
            Key::from_bits(base ^ bits << (118 - depth), 128).truncated(len)
        })
}

#[derive(Clone, Debug)]
enum Step {
    Put(Key, u32),
    Delete(prop::sample::Index),
}

fn batch() -> impl Strategy<Value = (Vec<Step>, bool)> {
    let step = || {
        prop_oneof![
            3 => (clustered_key(), 1..1000u32).prop_map(|(key, target)| Step::Put(key, target)),
            2 => any::<prop::sample::Index>().prop_map(Step::Delete),
        ]
    };
    let steps = prop_oneof![12 => prop::collection::vec(step(), 1..4), 1 => prop::collection::vec(step(), 50..400)];
    (steps, prop::bool::weighted(0.1))
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn lookups_match_a_naive_search_under_churn(batches in prop::collection::vec(batch(), 1..120)) {
        let (memory, mut forest) = forest(8192);
        let empty = forest.heap().free_entries();
        let mut expected = Routes::default();
        for (steps, abandoned) in batches {
            let change = |step: &Step| match step {
                Step::Put(key, target) => Some((*key, Target(*target))),
                Step::Delete(_) if expected.is_empty() => None,
                Step::Delete(index) => Some((*expected.keys().nth(index.index(expected.len()))?, Target::NONE)),
            };
            let changes = Vec::from_iter(steps.iter().filter_map(change).collect::<std::collections::BTreeMap<_, _>>());
            let agrees = |expected: &Routes| {
                let keys = changes.iter().map(|(key, _)| *key).take(20).chain(expected.keys().copied().step_by(40));
                keys.flat_map(edges).all(|probe| memory.longest_match(ROOT, probe.address) == naive(expected, probe))
            };

            forest.stage(ROOT, &changes).unwrap();
            prop_assert!(agrees(&expected), "a staged change is visible");
            if abandoned {
                forest.abandon();
            } else {
                let probes: Vec<Key> = changes.iter().take(6).flat_map(|(key, _)| edges(*key)).collect();
                let before: Vec<Target> = probes.iter().map(|probe| naive(&expected, *probe)).collect();
                for (key, target) in &changes {
                    put(&mut expected, *key, *target);
                }
                let after: Vec<Target> = probes.iter().map(|probe| naive(&expected, *probe)).collect();
                forest.nodes.commit(|| {
                    for (n, probe) in probes.iter().enumerate() {
                        let seen = memory.longest_match(ROOT, probe.address);
                        assert!(seen == before[n] || seen == after[n], "a route of neither state was visible");
                    }
                });
                forest.commit().for_each(drop);
            }
            reclaim(&mut forest);
            prop_assert!(agrees(&expected));
        }
        for probe in expected.keys().copied().flat_map(edges) {
            prop_assert_eq!(memory.longest_match(ROOT, probe.address), naive(&expected, probe));
        }
        for key in expected.keys() {
            apply(&mut forest, &[(*key, Target::NONE)]);
        }
        prop_assert_eq!(forest.heap().free_entries(), empty, "nodes leaked");
    }
}

#[test]
fn the_deepest_trie_is_searched_to_its_end() {
    let (memory, mut forest) = forest(1024);
    let all_ones = Key::from_bits(u128::MAX, 128);
    apply(
        &mut forest,
        &(0..=128).map(|len| (all_ones.truncated(len), Target(len + 1))).collect::<Vec<_>>(),
    );
    for len in 0..=128 {
        assert_eq!(memory.longest_match(ROOT, all_ones.truncated(len).address), Target(len + 1));
    }
}

#[test]
fn a_million_scattered_host_routes_fit_the_default_capacity() {
    let routes = Capacity::default().routes;
    let (memory, mut forest) = forest(routes);
    let route = |n: u32| {
        (Key { address: [mix(n.into()), mix(u64::from(n) << 32)], len: 128 }, Target(n + 1))
    };
    apply(&mut forest, &(0..routes).map(route).collect::<Vec<_>>());
    assert!(
        (0..routes)
            .map(route)
            .all(|(key, target)| memory.longest_match(ROOT, key.address) == target)
    );
}

#[test]
fn a_reader_never_misses_a_route_that_stays() {
    let (memory, mut forest) = forest(8192);
    let host = |n: u64| Key { address: [0x0a00 << 48 | n << 32, 0], len: 32 };
    apply(&mut forest, &(0..64).map(|n| (host(n * 61), Target(7))).collect::<Vec<_>>());
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let _reading = memory.read();
                assert!(
                    (0..64).all(|n| memory.longest_match(ROOT, host(n * 61).address) == Target(7))
                );
            }
        });
        for round in 0..20_000 {
            let n = mix(round) % 4000;
            let target = if round / 2500 % 2 == 0 { Target(9) } else { Target::NONE };
            if !n.is_multiple_of(61) {
                forest.stage(ROOT, &[(host(n), target)]).unwrap();
                forest.commit().for_each(drop);
            }
            if round % 100 == 0 {
                memory.wait_for_readers();
                reclaim(&mut forest);
            }
        }
        done.store(true, Ordering::Relaxed);
    });
}
