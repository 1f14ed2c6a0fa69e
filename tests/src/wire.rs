use std::io::Read;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use socket2::{Domain, Socket, Type};

use crate::Namespace;

/// A packet socket on one interface.
pub struct Wire(Socket);

impl Wire {
    /// Sees the frames in both directions.
    pub fn open(namespace: &Namespace, interface: &str) -> Self {
        Self::bind(namespace, interface, libc::ETH_P_ALL as u16)
    }

    /// Sees nothing, and so costs the interface nothing. Each CPU sends to a queue of its own.
    pub fn sender(namespace: &Namespace, interface: &str) -> Self {
        const PACKET_QDISC_BYPASS: i32 = 20;
        let (wire, on) = (Self::bind(namespace, interface, 0), 1);
        // SAFETY: the pointer and length describe `on`.
        let set = unsafe {
            libc::setsockopt(
                wire.0.as_raw_fd(),
                libc::SOL_PACKET,
                PACKET_QDISC_BYPASS,
                (&raw const on).cast(),
                size_of_val::<i32>(&on) as u32,
            )
        };
        assert_eq!(set, 0, "cannot bypass the qdisc of {interface}");
        wire
    }

    fn bind(namespace: &Namespace, interface: &str, protocol: u16) -> Self {
        let socket = namespace.enter(|| Socket::new(Domain::PACKET, Type::RAW, None)).unwrap();
        setsockopt(&socket, RcvBufForce, &(128 << 20)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
        // SAFETY: the address holds only integers, and the pointer and length describe it.
        let bound = unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            (address.sll_family, address.sll_protocol) = (libc::AF_PACKET as u16, protocol.to_be());
            address.sll_ifindex = namespace.index_of(interface) as i32;
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            )
        };
        assert_eq!(bound, 0, "cannot bind to {interface}");
        Self(socket)
    }

    pub fn send(&self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    /// The frames so far, until the wire has been quiet for a moment.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 17];
        std::iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|len| buffer[..len].to_vec()))
            .take(200_000)
            .collect()
    }
}

pub fn write_pcap(path: &Path, frames: &[Vec<u8>]) {
    let mut writer =
        PcapWriter::new(std::io::BufWriter::new(std::fs::File::create(path).unwrap())).unwrap();
    for frame in frames {
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame[..]).unwrap())
            .unwrap();
    }
}
