//! An ordered map for the tables that hold an entry for each route.
//!
//! A B-tree's nodes are about two thirds full, which at a million routes wastes more than the
//! agent may use. This keeps sorted runs that are only as large as their contents.

use std::fmt;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

const MAX_RUN: usize = 128;
/// A run grows by this many entries at a time.
const STEP: usize = 8;

/// Never empty.
#[derive(Clone)]
struct Run<K, V> {
    keys: Vec<K>,
    values: Vec<V>,
}

#[derive(Clone)]
pub struct PackedMap<K, V> {
    runs: Vec<Run<K, V>>,
    /// The lowest key that each run after the first may hold.
    fences: Vec<K>,
    len: usize,
}

impl<K, V> Default for PackedMap<K, V> {
    fn default() -> Self {
        Self { runs: Vec::new(), fences: Vec::new(), len: 0 }
    }
}

impl<K, V> Run<K, V> {
    fn shrink(&mut self) {
        self.keys.shrink_to_fit();
        self.values.shrink_to_fit();
    }
}

impl<K: Ord + Clone, V> PackedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The run for a key, and its place there or the place where it would go.
    fn find(&self, key: &K) -> (usize, Result<usize, usize>) {
        let run = self.fences.partition_point(|fence| fence <= key);
        (run, self.runs.get(run).map_or(Err(0), |run| run.keys.binary_search(key)))
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        let (run, place) = self.find(key);
        place.ok().map(|place| &self.runs[run].values[place])
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (index, place) = match self.find(&key) {
            (run, Ok(place)) => {
                return Some(std::mem::replace(&mut self.runs[run].values[place], value));
            }
            (run, Err(place)) => (run, place),
        };
        if self.runs.is_empty() {
            self.runs.push(Run { keys: Vec::new(), values: Vec::new() });
        }
        let appending = index + 1 == self.runs.len() && place == MAX_RUN;
        let run = &mut self.runs[index];
        if run.keys.len() == run.keys.capacity() {
            let step = STEP.min(1 + run.keys.len());
            run.keys.reserve_exact(step);
            run.values.reserve_exact(step);
        }
        run.keys.insert(place, key);
        run.values.insert(place, value);
        self.len += 1;
        if run.keys.len() > MAX_RUN {
            let at = if appending { MAX_RUN } else { MAX_RUN / 2 };
            let upper = Run { keys: run.keys.split_off(at), values: run.values.split_off(at) };
            run.shrink();
            self.fences.insert(index, upper.keys[0].clone());
            self.runs.insert(index + 1, upper);
        }
        None
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (index, place) = self.find(key);
        let (place, run) = (place.ok()?, &mut self.runs[index]);
        run.keys.remove(place);
        let value = run.values.remove(place);
        self.len -= 1;
        if run.keys.is_empty() {
            self.runs.remove(index);
            if !self.fences.is_empty() {
                self.fences.remove(index.saturating_sub(1));
            }
        } else if run.keys.capacity() > run.keys.len() + 2 * STEP {
            run.shrink();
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
        let (run, place) = match start {
            Unbounded => (0, 0),
            Included(key) | Excluded(key) => match self.find(key) {
                (run, Ok(place)) => (run, place + usize::from(matches!(start, Excluded(_)))),
                (run, Err(place)) => (run, place),
            },
        };
        let starts = std::iter::once(place).chain(std::iter::repeat(0));
        self.runs[run..]
            .iter()
            .zip(starts)
            .flat_map(|(run, start)| run.keys[start..].iter().zip(&run.values[start..]))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.from(Unbounded)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.runs.iter().flat_map(|run| &run.keys)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.runs.iter().flat_map(|run| &run.values)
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
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::state::store::differences;
    use crate::testing::seeded;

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
