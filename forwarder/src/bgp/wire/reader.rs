//! Reading network-order fields without ever running past the end.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::state::types::Prefix;

#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// An unsigned number of up to 8 bytes.
    pub fn number(&mut self, len: usize) -> Option<u64> {
        Some(self.take(len)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.number(2).map(|number| number as u16)
    }

    pub fn u24(&mut self) -> Option<u32> {
        self.number(3).map(|number| number as u32)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.number(4).map(|number| number as u32)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.number(8)
    }

    /// What follows a length field of `width` bytes.
    pub fn counted(&mut self, width: usize) -> Option<Self> {
        let len = self.number(width)?;
        self.take(len as usize).map(Self)
    }

    /// An address of 4 or 16 bytes.
    pub fn address(&mut self, len: usize) -> Option<IpAddr> {
        let bytes = self.take(len)?;
        <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .ok()
    }

    /// As many bytes as `bits` need. The bits beyond them do not matter (RFC 4271, section 4.3).
    pub fn prefix(&mut self, bits: usize, ipv6: bool) -> Option<Prefix> {
        let mut bytes = [0; 16];
        bytes.get_mut(..bits.div_ceil(8))?.copy_from_slice(self.take(bits.div_ceil(8))?);
        let all = u128::from_be_bytes(bytes);
        let address = if ipv6 {
            Ipv6Addr::from_bits(all).into()
        } else {
            Ipv4Addr::from_bits((all >> 96) as u32).into()
        };
        IpNet::new(address, bits as u8).ok().map(Prefix::containing)
    }

    /// Reads items until nothing is left.
    pub fn all<T>(mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(item(&mut self)?);
        }
        Some(items)
    }

    /// Reads one item, which must be all there is.
    pub fn only<T>(mut self, item: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        item(&mut self).filter(|_| self.is_empty())
    }
}

pub fn address_bytes(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
