//! Protocol numbers and header sizes.

pub const ETHERNET_LEN: u32 = 14;
pub const VLAN_LEN: u32 = 4;
pub const IPV4_LEN: u32 = 20;
pub const IPV6_LEN: u32 = 40;
pub const UDP_LEN: u32 = 8;
pub const GRE_LEN: u32 = 4;
pub const LABEL_LEN: u32 = 4;
pub const VXLAN_LEN: u32 = 8;
pub const BOTTOM_OF_STACK: u32 = 0x100;

/// The largest frame that is forwarded whole: MTU 9216 with room for a tunnel and tags.
pub const MAX_FRAME: u32 = 9728;

pub const MAC_MASK: u64 = (1 << 48) - 1;
/// The group bit of a MAC address held in the low 48 bits.
pub const MAC_MULTICAST: u64 = 1 << 40;

pub mod ether {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const SERVICE_VLAN: u16 = 0x88a8;
    /// IEEE 802 local experimental 1. Marks an exception that is too large for an AF_XDP socket.
    pub const OVERSIZED: u16 = 0x88b5;
}

pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const DCCP: u8 = 33;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
    pub const UDP_LITE: u8 = 136;
}

pub mod tcp {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

pub mod icmpv6 {
    pub const ECHO_REQUEST: u8 = 128;
    pub const ROUTER_SOLICITATION: u8 = 133;
    pub const NEIGHBOUR_SOLICITATION: u8 = 135;
    pub const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
    pub const REDIRECT: u8 = 137;
}

/// An address as two numbers, most significant first. IPv4 fills the top 32 bits.
pub type Address = [u64; 2];

/// `fe80::1`, the gateway's link-local address on every IPv6 port.
pub const LINK_LOCAL_GATEWAY: Address = [0xfe80 << 48, 1];

/// Array equality would call `memcmp`, which BPF does not have.
#[inline(always)]
pub fn same(a: Address, b: Address) -> bool {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) == 0
}
