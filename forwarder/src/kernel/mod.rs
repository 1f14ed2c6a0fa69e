//! What the kernel knows of interfaces, routes and neighbours.

pub mod interfaces;
pub mod netlink;
pub mod path_mtu;
pub mod settings;
pub mod underlay;
pub mod xdp_features;
