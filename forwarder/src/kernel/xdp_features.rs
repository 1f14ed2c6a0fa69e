//! Asks the kernel whether an interface can send frames for XDP. A redirect to one that cannot is
//! lost without a trace, and for a veth the answer depends on its peer.

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
pub const REDIRECT: u64 = 2;
pub const TRANSMIT: u64 = 4;

/// The netlink and generic netlink headers.
const HEADERS_LEN: usize = 20;

pub struct XdpFeatures {
    socket: Socket,
    family: u16,
}

impl XdpFeatures {
    /// `None` before Linux 6.3.
    pub fn open() -> Option<Self> {
        let control =
            Self { socket: Socket::new(NETLINK_GENERIC).ok()?, family: libc::GENL_ID_CTRL as u16 };
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
        let family =
            control.get(libc::CTRL_CMD_GETFAMILY as u8, name, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        Some(Self { family: u16::from_ne_bytes(family), ..control })
    }

    pub fn of(&self, ifindex: u32) -> Option<u64> {
        let key = (NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes()[..]);
        self.get(NETDEV_CMD_DEV_GET, key, NETDEV_A_DEV_XDP_FEATURES).map(u64::from_ne_bytes)
    }

    pub fn can_transmit(&self, ifindex: u32) -> bool {
        self.of(ifindex).is_some_and(|features| features & TRANSMIT != 0)
    }

    /// Sends a command with one attribute, and returns one attribute of the answer.
    fn get<const N: usize>(
        &self,
        command: u8,
        (kind, value): (u16, &[u8]),
        wanted: u16,
    ) -> Option<[u8; N]> {
        let len = (HEADERS_LEN + 4 + value.len()).next_multiple_of(4);
        let header = [
            &(len as u32).to_ne_bytes()[..],
            &self.family.to_ne_bytes(),
            &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        ];
        let attribute = [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value];
        let mut request =
            [header.concat(), vec![0; 8], vec![command, 1, 0, 0], attribute.concat()].concat();
        request.resize(len, 0);
        self.socket.send(&request, 0).ok()?;

        let (answer, _) = self.socket.recv_from_full().ok()?;
        let mut rest =
            answer.get(HEADERS_LEN..).filter(|_| answer[4..6] == self.family.to_ne_bytes())?;
        while let Some((&[a, b, c, d], value)) = rest.split_first_chunk() {
            if u16::from_ne_bytes([c, d]) == wanted {
                return value.first_chunk().copied();
            }
            rest =
                rest.get(usize::from(u16::from_ne_bytes([a, b])).max(4).next_multiple_of(4)..)?;
        }
        None
    }
}
