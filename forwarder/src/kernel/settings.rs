//! Features of an interface that the agent switches off while it is attached.

use std::os::fd::AsRawFd;
use std::{fs, io};

use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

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
}

const GET_TX_CHECKSUM: u32 = 0x16;
const GET_FLAGS: u32 = 0x25;

impl Feature {
    /// The ethtool command that reads it, and its bit. The next command number writes it.
    fn ethtool(self) -> Option<(u32, u32)> {
        match self {
            Self::TxChecksum => Some((GET_TX_CHECKSUM, 1)),
            Self::TxVlan => Some((GET_FLAGS, 1 << 7)),
            Self::RxVlan => Some((GET_FLAGS, 1 << 8)),
            Self::Ipv6 => None,
        }
    }

    pub fn is_on(self, interface: &str) -> bool {
        match self.ethtool() {
            Some((get, bit)) => ethtool(interface, get, 0).is_ok_and(|value| value & bit != 0),
            None => fs::read_to_string(ipv6_switch(interface))
                .is_ok_and(|disabled| disabled.trim() == "0"),
        }
    }

    pub fn set(self, interface: &str, on: bool) -> io::Result<()> {
        let Some((get, bit)) = self.ethtool() else {
            return fs::write(ipv6_switch(interface), if on { "0" } else { "1" });
        };
        let others = ethtool(interface, get, 0)? & !bit;
        ethtool(interface, get + 1, if on { others | bit } else { others }).map(drop)
    }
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
