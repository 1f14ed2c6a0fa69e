//! Table indexes, shared by key and reused only after a grace period.

use std::hash::Hash;

use ahash::AHashMap;

/// What was freed while packets may still be using it.
pub struct Quarantine<T> {
    waiting: Vec<T>,
    sealed: Vec<T>,
}

impl<T> Default for Quarantine<T> {
    fn default() -> Self {
        Self { waiting: Vec::new(), sealed: Vec::new() }
    }
}

impl<T> Quarantine<T> {
    pub fn push(&mut self, item: T) {
        self.waiting.push(item);
    }

    /// Starts a grace period for everything so far. Returns whether there is anything.
    pub fn seal(&mut self) -> bool {
        let waiting = std::mem::take(&mut self.waiting);
        if self.sealed.is_empty() {
            self.sealed = waiting;
        } else {
            self.sealed.extend(waiting);
        }
        !self.sealed.is_empty()
    }

    /// What was sealed, once the grace period is over.
    pub fn release(&mut self) -> Vec<T> {
        std::mem::take(&mut self.sealed)
    }
}

pub struct Pool<K> {
    indexes: AHashMap<K, u32>,
    /// The key and its number of users.
    entries: Vec<Option<(K, u32)>>,
    free: Vec<u32>,
    quarantine: Quarantine<u32>,
    capacity: u32,
}

impl<K: Clone + Eq + Hash> Pool<K> {
    pub fn new(capacity: u32) -> Self {
        let quarantine = Quarantine::default();
        Self {
            indexes: AHashMap::new(),
            entries: Vec::new(),
            free: Vec::new(),
            quarantine,
            capacity,
        }
    }

    /// Keeps the first `count` indexes, which an earlier agent may have used, out of circulation
    /// for a grace period, except that [`Self::acquire`] gives each of `kept` its old one.
    pub fn inherit(&mut self, count: u32, kept: impl Iterator<Item = (K, u32)>) {
        self.entries.resize(count.min(self.capacity) as usize, None);
        for (key, index) in kept {
            if let Some(entry) = self.entries.get_mut(index as usize) {
                *entry = Some((key.clone(), 0));
                self.indexes.insert(key, index);
            }
        }
        for (index, _) in self.entries.iter().enumerate().filter(|(_, entry)| entry.is_none()) {
            self.quarantine.push(index as u32);
        }
    }

    /// Adds a user to the key. Returns its index, and whether this is the first user.
    pub fn acquire(&mut self, key: &K) -> Option<(u32, bool)> {
        if let Some(&index) = self.indexes.get(key) {
            let (_, users) = self.entries[index as usize].as_mut()?;
            *users += 1;
            return Some((index, *users == 1));
        }
        let index = self.free.pop().or_else(|| {
            let index = self.entries.len() as u32;
            (index < self.capacity).then(|| self.entries.push(None)).map(|()| index)
        })?;
        self.entries[index as usize] = Some((key.clone(), 1));
        self.indexes.insert(key.clone(), index);
        Some((index, true))
    }

    /// Adds a user to an index that has one.
    pub fn share(&mut self, index: u32) {
        self.entries[index as usize].iter_mut().for_each(|(_, users)| *users += 1);
    }

    /// Removes a user. Returns the key if that was the last.
    pub fn release(&mut self, index: u32) -> Option<K> {
        let entry = &mut self.entries[index as usize];
        let (key, _) = entry.take_if(|(_, users)| {
            *users -= 1;
            *users == 0
        })?;
        self.indexes.remove(&key);
        self.quarantine.push(index);
        Some(key)
    }

    pub fn index_of(&self, key: &K) -> Option<u32> {
        self.indexes.get(key).copied()
    }

    pub fn key(&self, index: u32) -> Option<&K> {
        self.entries.get(index as usize)?.as_ref().map(|(key, _)| key)
    }

    /// Index, key and number of users.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &K, u32)> {
        let entries = self.entries.iter().zip(0..);
        entries.filter_map(|(entry, index)| entry.as_ref().map(|(key, users)| (index, key, *users)))
    }

    pub fn seal(&mut self) -> bool {
        self.quarantine.seal()
    }

    /// Returns the indexes that became free.
    pub fn reclaim(&mut self) -> Vec<u32> {
        let released = self.quarantine.release();
        self.free.extend(&released);
        released
    }
}
