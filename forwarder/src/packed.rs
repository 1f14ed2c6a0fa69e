//! An ordered map for the tables that hold an entry for each route.
//!
//! A B-tree's nodes are about two thirds full, which at a million routes wastes more than the
//! agent may use. This keeps sorted runs, and fills a run's neighbours before it splits one. The
//! runs are of one size, so that the heap does not fragment as they all grow.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

const RUN: usize = 48;
/// A neighbour with less room is not worth moving entries to.
const SPARE: usize = 2;

type Run<K, V> = Vec<(K, V)>;

#[derive(Clone)]
pub struct PackedMap<K, V> {
    /// By the lowest key that each may hold. None is empty.
    runs: BTreeMap<K, Run<K, V>>,
    len: usize,
}

impl<K, V> Default for PackedMap<K, V> {
    fn default() -> Self {
        Self { runs: BTreeMap::new(), len: 0 }
    }
}

/// The place of a key, or where it would go. The cache misses of a scan overlap, and those of a
/// binary search do not.
fn search<K: Ord, V>(run: &[(K, V)], key: &K) -> Result<usize, usize> {
    let skipped = 4 * run.chunks_exact(4).take_while(|four| four[3].0 < *key).count();
    let place = skipped + run[skipped..].iter().take_while(|(own, _)| own < key).count();
    if run.get(place).is_some_and(|(own, _)| own == key) { Ok(place) } else { Err(place) }
}

impl<K: Ord + Clone, V> PackedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        let (_, run) = self.runs.range(..=key).next_back()?;
        search(run, key).ok().map(|place| &run[place].1)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        if let Some(mut last) = self.runs.last_entry()
            && last.get().last().is_some_and(|(highest, _)| *highest < key)
        {
            if last.get().len() < RUN {
                last.get_mut().push((key, value));
            } else {
                self.add_run([(key, value)]);
            }
            self.len += 1;
            return None;
        }
        match self.runs.range_mut(..=&key).next_back() {
            Some((fence, run)) => match search(run, &key) {
                Ok(place) => return Some(std::mem::replace(&mut run[place].1, value)),
                Err(place) if run.len() < RUN => run.insert(place, (key, value)),
                Err(_) => {
                    let fence = fence.clone();
                    self.make_room(&fence);
                    return self.insert(key, value);
                }
            },
            None => {
                let first = self.runs.first_entry().filter(|first| first.get().len() < RUN);
                let mut run = first.map(|first| first.remove()).unwrap_or_default();
                run.insert(0, (key, value));
                self.keep(run);
            }
        }
        self.len += 1;
        None
    }

    fn keep(&mut self, run: Run<K, V>) {
        self.runs.insert(run[0].0.clone(), run);
    }

    fn add_run(&mut self, entries: impl IntoIterator<Item = (K, V)>) {
        let mut run = Vec::with_capacity(RUN);
        run.extend(entries);
        self.keep(run);
    }

    /// Shortens the full run at `fence`, and leaves room in whichever run takes its entries.
    fn make_room(&mut self, fence: &K) {
        let Some(mut run) = self.runs.remove(fence) else { return };
        let spare = |other: &Run<K, V>| Some(RUN - other.len()).filter(|spare| *spare >= SPARE);
        if let Some((_, lower)) = self.runs.range_mut(..fence).next_back()
            && let Some(spare) = spare(lower)
        {
            lower.extend(run.drain(..spare / 2));
        } else if let Some((next, upper)) = self.runs.range(fence..).next()
            && let Some(spare) = spare(upper)
            && let Some(mut upper) = self.runs.remove(&next.clone())
        {
            upper.splice(..0, run.drain(RUN - spare / 2..));
            self.keep(upper);
        } else {
            return self.split(run);
        }
        self.keep(run);
    }

    /// Makes one more run out of a full one and those beside it, which are about as full.
    fn split(&mut self, full: Run<K, V>) {
        let key = &full[0].0;
        let beside = [self.runs.range(..key).next_back(), self.runs.range(key..).next()];
        let fences = beside.map(|run| run.map(|(fence, _)| fence.clone()));
        let [lower, upper] = fences.map(|fence| self.runs.remove(&fence?));
        let old: Vec<_> = [lower, Some(full), upper].into_iter().flatten().collect();
        let each = old.iter().map(Vec::len).sum::<usize>().div_ceil(old.len() + 1);
        let mut entries = old.into_iter().flatten().peekable();
        while entries.peek().is_some() {
            self.add_run(entries.by_ref().take(each));
        }
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (fence, run) = self.runs.range_mut(..=key).next_back()?;
        let (_, value) = run.remove(search(run, key).ok()?);
        self.len -= 1;
        if run.is_empty() {
            let fence = fence.clone();
            self.runs.remove(&fence);
        } else if 4 * run.len() <= run.capacity() {
            run.shrink_to(run.capacity() / 2);
        }
        Some(value)
    }

    /// Inserts or removes, and returns the old value.
    pub fn put(&mut self, key: K, value: Option<V>) -> Option<V> {
        match value {
            Some(value) => self.insert(key, value),
            None => self.remove(&key),
        }
    }

    /// In order, from `start` on.
    pub fn from<'a>(
        &'a self,
        start: Bound<&K>,
    ) -> impl Iterator<Item = (&'a K, &'a V)> + use<'a, K, V> {
        let (fence, first) = match start {
            Included(key) | Excluded(key)
                if let Some((fence, run)) = self.runs.range(..=key).next_back() =>
            {
                let past = usize::from(matches!(start, Excluded(_)));
                (Excluded(fence), &run[search(run, key).map_or_else(|at| at, |at| at + past)..])
            }
            _ => (Unbounded, &[][..]),
        };
        let later = std::iter::once_with(move || self.runs.range::<K, _>((fence, Unbounded)));
        first
            .iter()
            .chain(later.flatten().flat_map(|(_, run)| run))
            .map(|(key, value)| (key, value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.runs.values().flatten().map(|(key, value)| (key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    /// The entries that turn this into `new`: the deletions, then the rest.
    pub fn differences<'a>(&'a self, new: &'a Self) -> impl Iterator<Item = (&'a K, Option<&'a V>)>
    where
        V: PartialEq,
    {
        let deleted =
            self.beside(new).filter(|(_, _, kept)| kept.is_none()).map(|(key, ..)| (key, None));
        deleted.chain(
            new.beside(self)
                .filter(|(_, value, old)| *old != Some(value))
                .map(|(key, value, _)| (key, Some(value))),
        )
    }

    /// Each entry, with the other map's value for its key.
    fn beside<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (&'a K, &'a V, Option<&'a V>)> {
        let mut others = other.iter().peekable();
        self.iter().map(move |(key, value)| {
            while others.next_if(|(other, _)| *other < key).is_some() {}
            (key, value, others.next_if(|(other, _)| *other == key).map(|(_, value)| value))
        })
    }
}

impl<K: Ord + Clone, V> FromIterator<(K, V)> for PackedMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        entries.into_iter().for_each(|(key, value)| drop(map.insert(key, value)));
        map
    }
}

impl<K: Ord + Clone, V: PartialEq> PartialEq for PackedMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.iter().eq(other.iter())
    }
}

impl<K: Ord + Clone + fmt::Debug, V: fmt::Debug> fmt::Debug for PackedMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::state::store::differences;
    use crate::testing::seeded;

    #[test]
    fn scattered_keys_fill_the_runs_better_than_a_b_tree() {
        let map: PackedMap<u32, ()> =
            (0..50_000).map(|n| (forwarder_ebpf::hash::mix(n) as u32, ())).collect();
        let room: usize = map.runs.values().map(Vec::capacity).sum();
        assert!(map.len() * 100 > room * 86, "{} entries in {room} places", map.len());
    }

    proptest! {
        #![proptest_config(seeded(64))]

        /// Each step puts or removes a stretch of keys, so that runs split and vanish.
        #[test]
        fn it_behaves_like_a_b_tree(steps in prop::collection::vec((0..1500u16, 0..400u16, 1..4usize, any::<Option<u8>>()), 0..30)) {
            let (mut map, mut model) = (PackedMap::default(), BTreeMap::new());
            for (first, len, stride, value) in steps {
                let before = (map.clone(), model.clone());
                for key in (first..first + len).step_by(stride) {
                    let old = if let Some(value) = value { model.insert(key, value) } else { model.remove(&key) };
                    prop_assert_eq!(map.put(key, value), old);
                }
                prop_assert_eq!((map.len(), map.get(&len)), (model.len(), model.get(&len)));
                for start in [Unbounded, Included(&first), Excluded(&first)] {
                    prop_assert!(map.from(start).eq(model.range((start, Unbounded))));
                }
                prop_assert!(before.0.differences(&map).eq(differences(&before.1, &model)));
            }
        }
    }
}
