//! The kernel entry points of `vpe`.
//!
//! A packet that one hook cannot finish moves to the next, and meets the same pipeline there:
//!
//! ```text
//! XDP ──► tc ──► the loop, a veth pair without offloads ──► XDP ──► AF_XDP socket
//! ```
//!
//! A tag on the loop holds the index of the port that the frame came from or, on the way back
//! from the agent, is going to.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod access;
mod copies;
mod handover;
mod maps;
mod parts;
mod tc;
mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
