//! BGP messages, built by hand or from short descriptions.

use std::path::PathBuf;

use crate::bgp::wire::community::Community;
use crate::bgp::wire::{Attributes, Codec, Labels, Nlri, Update};

/// Ignores everything but hexadecimal digits.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// With the extended length, whatever the length.
pub fn attribute(flags: u8, code: u8, value: &str) -> Vec<u8> {
    [&[flags | 0x10, code][..], &(hex(value).len() as u16).to_be_bytes(), &hex(value)].concat()
}

pub fn update(attributes: &[Vec<u8>]) -> Vec<u8> {
    message(
        2,
        &[&[0, 0][..], &(attributes.concat().len() as u16).to_be_bytes(), &attributes.concat()]
            .concat(),
    )
}

/// ORIGIN, an empty AS_PATH and the target 65000:1, after the given attributes.
pub fn usual_update(first: &[Vec<u8>]) -> Vec<u8> {
    update(
        &[
            first,
            &[
                attribute(0x40, 1, "00"),
                attribute(0x40, 2, ""),
                attribute(0xc0, 16, "0002 fde8 00000001"),
            ],
        ]
        .concat(),
    )
}

pub fn vpn(prefix: &str, rd: &str) -> Nlri {
    Nlri::Vpn(prefix.parse().unwrap(), rd.parse().unwrap())
}

pub fn target(text: &str) -> Community {
    Community::Target(text.parse().unwrap())
}

pub fn attributes(next_hop: &str, communities: &[Community]) -> Attributes {
    Attributes {
        next_hop: next_hop.parse().ok(),
        extended: communities.iter().map(|community| community.encode()).collect(),
        ..Attributes::default()
    }
}

pub fn announcement(nlri: Nlri, label: u32, attributes: &Attributes) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert!(
        Update::announce(&Codec::default(), attributes, &[(nlri, Labels::mpls(label))], &mut bytes)
            .is_empty()
    );
    bytes
}

pub fn withdrawal(nlri: Nlri) -> Vec<u8> {
    let mut bytes = Vec::new();
    Update::withdraw(nlri.family(), &[nlri], &mut bytes);
    bytes
}

/// The folder of other implementations' messages. Without one, the test says that it is skipped.
pub fn captures() -> Option<PathBuf> {
    let folder = std::env::var_os("VPE_CAPTURES").map(PathBuf::from);
    if folder.is_none() {
        // Straight to the stream, because the test runner hides what a passing test prints.
        std::io::Write::write_all(&mut std::io::stderr(), b"SKIPPED: VPE_CAPTURES is not set\n")
            .unwrap();
    }
    folder
}
