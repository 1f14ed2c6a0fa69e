//! Features of an interface that the agent switches off while it is attached.

use std::os::fd::AsRawFd;
use std::{fs, io};

use netlink_packet_route::link::LinkFlags;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use super::interfaces::{Interface, set_flag};
use super::netlink::Netlink;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Feature {
    /// A veth passes unfinished checksums and whole TCP bursts to its peer, which XDP there
    /// cannot tell from finished packets. Segmentation offload goes with it.
    TxChecksum,
    /// A veth passes the tag beside the frame, where XDP cannot see it.
    TxVlan,
    /// A NIC takes the tag out of the frame before XDP sees it.
    RxVlan,
    /// The host's stack would greet the guest from a link-local address.
    Ipv6,
    /// A NIC drops frames for the gateway's MAC unless it is promiscuous.
    MacFilter,
}

const GET_TX_CHECKSUM: u32 = 0x16;
const GET_FLAGS: u32 = 0x25;

/// How a feature is read and written.
enum Control {
    /// The command that reads it, and its bit. The next command number writes it.
    Ethtool(u32, u32),
    Ipv6Switch,
    PromiscuousFlag,
}

impl Feature {
    fn control(self) -> Control {
        match self {
            Self::TxChecksum => Control::Ethtool(GET_TX_CHECKSUM, 1),
            Self::TxVlan => Control::Ethtool(GET_FLAGS, 1 << 7),
            Self::RxVlan => Control::Ethtool(GET_FLAGS, 1 << 8),
            Self::Ipv6 => Control::Ipv6Switch,
            Self::MacFilter => Control::PromiscuousFlag,
        }
    }

    pub fn is_on(self, interface: &Interface) -> bool {
        match self.control() {
            Control::Ethtool(get, bit) => {
                ethtool(&interface.name, get, 0).is_ok_and(|value| value & bit != 0)
            }
            Control::Ipv6Switch => {
                fs::read_to_string(ipv6_switch(&interface.name)).is_ok_and(|off| off.trim() == "0")
            }
            Control::PromiscuousFlag => !interface.promiscuous,
        }
    }

    pub fn set(self, interface: &Interface, on: bool) -> io::Result<()> {
        match self.control() {
            Control::Ethtool(get, bit) => {
                let others = ethtool(&interface.name, get, 0)? & !bit;
                ethtool(&interface.name, get + 1, if on { others | bit } else { others }).map(drop)
            }
            Control::Ipv6Switch => {
                fs::write(ipv6_switch(&interface.name), if on { "0" } else { "1" })
            }
            Control::PromiscuousFlag => {
                set_flag(&Netlink::open()?, interface.index, LinkFlags::Promisc, !on)
            }
        }
    }
}

/// Large receive offload.
pub fn merges_in_hardware(interface: &Interface) -> bool {
    ethtool(&interface.name, GET_FLAGS, 0).is_ok_and(|flags| flags & 1 << 15 != 0)
}

fn ipv6_switch(interface: &str) -> String {
    format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6")
}

/// Runs a command that takes a `struct ethtool_value`.
fn ethtool(interface: &str, command: u32, data: u32) -> io::Result<u32> {
    let mut value = [command, data];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the request and the value that it points to outlive the call.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request)
    })?;
    Ok(value[1])
}
