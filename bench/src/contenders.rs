//! What stands in the loop.

use anyhow::{Result, ensure};
use vpe_tests::{Agent, Engine};

use crate::frames::{self, Direction, LABEL, OWN_MAC, PEER_MAC, ROUTES, Tunnel, prefix};
use crate::rig::{Rig, mac};

#[derive(Clone, Copy)]
pub enum Contender {
    Bare,
    Vpe(Tunnel),
    KernelVxlan,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bare => "bare XDP redirect",
            Self::Vpe(Tunnel::MplsUdp) => "vpe, MPLS-over-UDP",
            Self::Vpe(Tunnel::MplsGre) => "vpe, MPLS-over-GRE",
            Self::Vpe(Tunnel::Vxlan) => "vpe, VXLAN",
            Self::KernelVxlan => "kernel VXLAN",
        }
    }

    pub fn set_up(self, direction: Direction) -> Result<Rig> {
        let tunnel = match self {
            Self::Bare => return bare(direction),
            Self::Vpe(tunnel) => tunnel,
            Self::KernelVxlan => Tunnel::Vxlan,
        };
        let (going_in, coming_out) =
            if direction == Direction::Encap { (None, Some(tunnel)) } else { (Some(tunnel), None) };
        let check = Box::new(move |frame: &[u8]| frames::verify(frame, coming_out));
        let mut rig = Rig::new(
            direction,
            frames::templates(going_in),
            64 + coming_out.map_or(0, Tunnel::overhead),
            check,
        )?;
        match self {
            Self::KernelVxlan => kernel_vxlan(&rig, direction),
            _ => {
                rig.agent =
                    Some(Agent::start(&rig.device, Engine::Xdp, &host_file(direction, tunnel)))
            }
        }
        Ok(rig)
    }
}

fn bare(direction: Direction) -> Result<Rig> {
    let templates = frames::templates(None);
    let known = templates.clone();
    let check = move |frame: &[u8]| {
        ensure!(known.iter().any(|template| template == frame), "a changed frame");
        Ok(())
    };
    let mut rig = Rig::new(direction, templates, 64, Box::new(check))?;
    rig.attach_bare_redirect()?;
    Ok(rig)
}

/// A guest port, so that sources are checked, with the default capacities.
fn host_file(direction: Direction, tunnel: Tunnel) -> String {
    let encap = match tunnel {
        Tunnel::MplsUdp => "mpls-udp",
        Tunnel::MplsGre => "mpls-gre",
        Tunnel::Vxlan => "vxlan",
    };
    let route = |n| {
        let remote = format!("remote = '192.0.2.2', label = {}, encap = '{encap}'", 1000 + n);
        let via = if direction == Direction::Encap { &remote } else { "port = 'guest'" };
        format!("[[route]]\nvrf = 'red'\nprefix = '{}'\nvia = [{{ {via} }}]\n", prefix(n))
    };
    let head = format!(
        "[host]\naddress = '192.0.2.1'\nfabric = ['fabric']\n[[vrf]]\nname = 'red'\nlabel = {LABEL}\n\
         [[port]]\nname = 'guest'\nvrf = 'red'\nmode = 'xdp'\nmac = '{}'\naddresses = ['10.0.1.2']\n",
        mac(PEER_MAC)
    );
    head + &(0..ROUTES).map(route).collect::<String>()
}

/// Plain routing into one VXLAN device, with no netfilter, no checksums and static neighbours.
fn kernel_vxlan(rig: &Rig, direction: Direction) {
    let onwards = if direction == Direction::Encap { "vxlan0" } else { "guest" };
    let routes: String = (0..ROUTES)
        .map(|n| format!("route add {} via 172.16.0.2 dev {onwards} onlink\n", prefix(n)))
        .collect();
    rig.device.sh(&format!(
        "echo 1 > /proc/sys/net/ipv4/ip_forward
         ip link add vxlan0 up address {} type vxlan id {LABEL} remote 192.0.2.2 local 192.0.2.1 dstport 4789 nolearning noudpcsum
         ip neighbour add 172.16.0.2 lladdr {} dev {onwards}
         ip -batch - <<END\n{routes}END",
        mac(OWN_MAC),
        mac(PEER_MAC),
    ));
}
