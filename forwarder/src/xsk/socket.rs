//! An AF_XDP socket with frames of its own.
//!
//! The pure-Rust crates cannot receive a frame in several buffers, which jumbo frames need, and
//! the others bring libxdp and a C toolchain.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::wire::MAX_FRAME;
use libc::{XDP_COPY, XDP_PKT_CONTD, XDP_USE_NEED_WAKEUP, XDP_USE_SG, XDP_ZEROCOPY, xdp_desc};
use memmap2::{MmapMut, MmapRaw};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};

use super::ring::Ring;

const CHUNK: usize = 2048;
/// The longest frame in one chunk, after the kernel's headroom.
pub const SINGLE_BUFFER: u32 = (CHUNK - Frame::HEADROOM) as u32;
const RX_FRAMES: u32 = 1024;
const TX_FRAMES: u32 = 512;

#[derive(Clone, Copy)]
pub struct Binding {
    pub ifindex: u32,
    pub queue: u32,
    pub mtu: u32,
    pub sends: bool,
}

struct Shared {
    fd: OwnedFd,
    frames: MmapRaw,
}

impl Shared {
    /// # Safety
    ///
    /// The chunk that holds `address` is ours, not the kernel's, and is not borrowed elsewhere.
    #[expect(clippy::mut_from_ref, reason = "the rings, not borrows, say who owns a chunk")]
    unsafe fn chunk(&self, address: u64) -> &mut [u8] {
        let start = address as usize & !(CHUNK - 1);
        assert!(start < self.frames.len());
        // SAFETY: the chunk is inside the mapping; the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts_mut(self.frames.as_mut_ptr().add(start), CHUNK) }
    }
}

pub struct Socket {
    pub receiver: Receiver,
    pub sender: Sender,
    pub zero_copy: bool,
    pub multi_buffer: bool,
}

pub struct Receiver {
    shared: Arc<Shared>,
    rx: Ring<xdp_desc>,
    fill: Ring<u64>,
    /// Headroom, then the pieces so far of a frame in several buffers.
    gathered: Vec<u8>,
}

pub struct Sender {
    shared: Arc<Shared>,
    tx: Ring<xdp_desc>,
    completion: Ring<u64>,
    free: Vec<u64>,
    zero_copy: bool,
    multi_buffer: bool,
}

fn set_option<T>(fd: &OwnedFd, name: libc::c_int, value: &T) -> io::Result<()> {
    let (pointer, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`.
    Errno::result(unsafe { libc::setsockopt(fd.as_raw_fd(), libc::SOL_XDP, name, pointer, len) })?;
    Ok(())
}

fn ring_offsets(fd: &OwnedFd) -> io::Result<libc::xdp_mmap_offsets> {
    // SAFETY: the struct holds only integers, and the pointer and length describe it.
    unsafe {
        let mut offsets: libc::xdp_mmap_offsets = std::mem::zeroed();
        let (pointer, mut len) =
            ((&raw mut offsets).cast(), size_of_val(&offsets) as libc::socklen_t);
        Errno::result(libc::getsockopt(
            fd.as_raw_fd(),
            libc::SOL_XDP,
            libc::XDP_MMAP_OFFSETS,
            pointer,
            &mut len,
        ))?;
        Ok(offsets)
    }
}

impl Socket {
    /// In zero-copy mode where the driver offers it, and with several buffers to a frame where
    /// the kernel does (from Linux 6.6).
    pub fn bind(binding: Binding) -> io::Result<Self> {
        let small = binding.mtu + 18 <= SINGLE_BUFFER;
        let modes = [
            Some(XDP_ZEROCOPY | XDP_USE_SG),
            small.then_some(XDP_ZEROCOPY),
            Some(XDP_COPY | XDP_USE_SG),
        ];
        // A failed bind uses up the socket's rings, so each attempt has a new socket.
        for flags in modes.into_iter().flatten() {
            match Self::bind_with(binding, flags) {
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => {}
                result => return result,
            }
        }
        Self::bind_with(binding, XDP_COPY)
    }

    fn bind_with(binding: Binding, flags: u16) -> io::Result<Self> {
        let fd: OwnedFd =
            socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None)?.into();
        let tx_frames = if binding.sends { TX_FRAMES } else { 0 };
        let frames: MmapRaw = MmapMut::map_anon((RX_FRAMES + tx_frames) as usize * CHUNK)?.into();
        let (addr, len) = (frames.as_ptr() as u64, frames.len() as u64);
        let memory = libc::xdp_umem_reg {
            addr,
            len,
            chunk_size: CHUNK as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        set_option(&fd, libc::XDP_UMEM_REG, &memory)?;
        set_option(&fd, libc::XDP_RX_RING, &RX_FRAMES)?;
        set_option(&fd, libc::XDP_UMEM_FILL_RING, &RX_FRAMES)?;
        set_option(&fd, libc::XDP_TX_RING, &TX_FRAMES)?;
        set_option(&fd, libc::XDP_UMEM_COMPLETION_RING, &TX_FRAMES)?;

        let offsets = ring_offsets(&fd)?;
        let rx = Ring::map(&fd, libc::XDP_PGOFF_RX_RING as u64, offsets.rx, RX_FRAMES)?;
        let tx = Ring::map(&fd, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, TX_FRAMES)?;
        let mut fill = Ring::map(&fd, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, RX_FRAMES)?;
        let completion =
            Ring::map(&fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, TX_FRAMES)?;
        let mut chunks = (0..len).step_by(CHUNK);
        chunks.by_ref().take(RX_FRAMES as usize).for_each(|address| fill.push(address));
        fill.submit();

        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags | XDP_USE_NEED_WAKEUP,
            sxdp_ifindex: binding.ifindex,
            sxdp_queue_id: binding.queue,
            sxdp_shared_umem_fd: 0,
        };
        // SAFETY: the pointer and length describe `address`.
        Errno::result(unsafe {
            libc::bind(fd.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
        })?;

        let shared = Arc::new(Shared { fd, frames });
        let (zero_copy, multi_buffer) = (flags & XDP_ZEROCOPY != 0, flags & XDP_USE_SG != 0);
        Ok(Self {
            receiver: Receiver {
                shared: Arc::clone(&shared),
                rx,
                fill,
                gathered: vec![0; Frame::HEADROOM],
            },
            sender: Sender {
                shared,
                tx,
                completion,
                free: chunks.collect(),
                zero_copy,
                multi_buffer,
            },
            zero_copy,
            multi_buffer,
        })
    }

    pub fn raw_fd(&self) -> RawFd {
        self.receiver.shared.fd.as_raw_fd()
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.fd.as_fd()
    }
}

impl Receiver {
    /// Hands up to `limit` buffers' worth of frames to `handle`. Returns whether there were any.
    pub fn receive(&mut self, limit: usize, mut handle: impl FnMut(Frame<'_>)) -> bool {
        let mut any = false;
        for descriptor in std::iter::from_fn(|| self.rx.pop()).take(limit) {
            any = true;
            // SAFETY: the kernel has just given us this chunk, and gets it back below.
            let chunk = unsafe { self.shared.chunk(descriptor.addr) };
            let (start, len) = (descriptor.addr as usize % CHUNK, descriptor.len as usize);
            let last = descriptor.options & XDP_PKT_CONTD == 0;
            if last && self.gathered.len() == Frame::HEADROOM {
                handle(Frame::new(chunk, start, len));
            } else {
                if self.gathered.len() <= Frame::HEADROOM + MAX_FRAME as usize {
                    self.gathered.extend(chunk.get(start..start + len).unwrap_or_default());
                }
                if last {
                    let len = self.gathered.len() - Frame::HEADROOM;
                    handle(Frame::new(&mut self.gathered, Frame::HEADROOM, len));
                    self.gathered.truncate(Frame::HEADROOM);
                }
            }
            self.fill.push(descriptor.addr & !(CHUNK as u64 - 1));
        }
        if any {
            self.rx.release();
            self.fill.submit();
            if self.fill.needs_wakeup() {
                let _ = recv(self.shared.fd.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
            }
        }
        any
    }
}

impl Sender {
    /// Queues a copy of the frame. False if there is no room.
    pub fn send(&mut self, frame: &[u8]) -> bool {
        let pieces = frame.len().div_ceil(CHUNK);
        if self.free.len() < pieces {
            self.flush();
        }
        if self.free.len() < pieces || (pieces > 1 && !self.multi_buffer) {
            return false;
        }
        let addresses = self.free.drain(self.free.len() - pieces..);
        for ((piece, addr), remaining) in frame.chunks(CHUNK).zip(addresses).zip((0..pieces).rev())
        {
            // SAFETY: the chunk was on our free list.
            let chunk = unsafe { self.shared.chunk(addr) };
            chunk[..piece.len()].copy_from_slice(piece);
            self.tx.push(xdp_desc {
                addr,
                len: piece.len() as u32,
                options: if remaining == 0 { 0 } else { XDP_PKT_CONTD },
            });
        }
        true
    }

    /// Has the kernel send what is queued. Returns whether some of it is still waiting.
    pub fn flush(&mut self) -> bool {
        let mut pending = self.tx.pending();
        if pending != 0 {
            self.tx.submit();
        }
        // In copy mode each call sends only a few frames.
        while pending != 0 && self.tx.needs_wakeup() {
            let _ = send(self.shared.fd.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
            if std::mem::replace(&mut pending, self.tx.pending()) == pending || self.zero_copy {
                break;
            }
        }
        self.free.extend(std::iter::from_fn(|| self.completion.pop()));
        self.completion.release();
        pending != 0
    }
}
