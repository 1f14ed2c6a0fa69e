//! What stands in the loop.

use anyhow::Result;
use vpe_tests::{Agent, Engine};

use crate::frames::{Flows, LABEL, MEMBERS, MILLION, OWN_MAC, PEER_MAC, ROUTES, Tunnel, Workload};
use crate::ovs::Switch;
use crate::rig::{Rig, cpus, mac};

#[derive(Clone, Copy)]
pub enum Contender {
    Bare,
    Vpe(Tunnel, Engine),
    KernelVxlan,
    OpenVswitch,
}

impl Contender {
    pub fn set_up(self, workload: Workload) -> Result<Rig> {
        let mut rig = Rig::new(
            workload,
            match self {
                Self::Bare => None,
                Self::Vpe(tunnel, _) => Some(tunnel),
                Self::KernelVxlan => Some(Tunnel::Vxlan),
                Self::OpenVswitch => Some(Tunnel::MplsGre),
            },
        )?;
        match self {
            Self::Bare => {}
            Self::Vpe(tunnel, engine) => {
                let mut agent = Agent::new(&rig.device, engine, &host_file(workload, tunnel));
                // Its worker shares the core with the reflector, as Open vSwitch's does.
                let confined = ["taskset", "--cpu-list", &cpus()[0].to_string()];
                let wrapper = if engine == Engine::AfXdp { &confined[..] } else { &[] };
                agent.run_as(&mut agent.command_under(
                    wrapper,
                    &["run", "--config", "host.toml", "--engine", engine.name()],
                ));
                if workload.flows == Flows::Million {
                    crate::control::load(&agent, MILLION, |n| {
                        crate::control::route(n, true, &[(2, 1000 + n % ROUTES)])
                    })?;
                }
                rig.agent = Some(agent);
            }
            Self::KernelVxlan => kernel_vxlan(&rig, workload),
            Self::OpenVswitch => rig.switch = Some(Switch::start(&rig.device, workload)?),
        }
        Ok(rig)
    }
}

/// A guest port, so that sources are checked, with the default capacities.
pub fn host_file(workload: Workload, tunnel: Tunnel) -> String {
    let remote = |n: u8, label: u32| {
        format!("{{ remote = '192.0.2.{n}', label = {label}, encap = '{}' }}", tunnel.word())
    };
    let route = |n| {
        let via = match workload {
            Workload { decap: true, .. } => "{ port = 'guest' }".into(),
            Workload { ecmp: true, .. } => {
                MEMBERS.map(|n| remote(n, 1000 + u32::from(n))).collect::<Vec<_>>().join(", ")
            }
            _ => remote(2, 1000 + n),
        };
        format!(
            "[[route]]\nvrf = 'red'\nprefix = '{}'\nsticky = {}\nvia = [{via}]\n",
            workload.prefix(n),
            workload.ecmp
        )
    };
    // Each route's packets match a rule of their own, so half of the list lies before it on average.
    let rule = |n| {
        format!(
            "[[vrf.rule]]\ndestination = ['{}']\nprotocol = 'udp'\nsource_ports = ['{}-4000']\ndestination_ports = [9, {}]\naction = 'pass'\n",
            workload.prefix(n),
            1 + n,
            5000 + n
        )
    };
    let rules: String = (0..ROUTES).filter(|_| workload.rules).map(rule).collect();
    let head = format!(
        "[host]\naddress = '192.0.2.1'\nfabric = ['fabric']\nflow_idle = {}\n[[vrf]]\nname = 'red'\nlabel = {LABEL}\nmax_flows = 1048576\n{rules}\
         [[port]]\nname = 'guest'\nvrf = 'red'\nmode = 'xdp'\nmac = '{}'\naddresses = ['10.0.1.2', 'fd00:1::2']\nautoconfigure = false\n",
        if workload.flows == Flows::Fresh { 1 } else { 600 },
        mac(PEER_MAC)
    );
    head + &(0..ROUTES).filter(|_| workload.flows != Flows::Million).map(route).collect::<String>()
}

/// Plain routing into one VXLAN device, with no netfilter, no checksums and static neighbours.
/// Its ECMP hashes the ports, and keeps no flows.
fn kernel_vxlan(rig: &Rig, workload: Workload) {
    let (onwards, members) = (
        if workload.decap { "guest" } else { "vxlan0" },
        if workload.ecmp { MEMBERS } else { 2..3 },
    );
    let mut batch = String::new();
    for n in members.clone() {
        let station = if workload.ecmp { [2, 0, 0, 0, 1, n] } else { PEER_MAC };
        batch += &format!("neighbour add 172.16.0.{n} lladdr {} dev {onwards}\n", mac(station));
    }
    let hops: String = members
        .clone()
        .map(|n| format!(" nexthop via 172.16.0.{n} dev {onwards} onlink"))
        .collect();
    batch.extend((0..ROUTES).map(|n| format!("route add {}{hops}\n", workload.prefix(n))));
    let stations: String = members
        .map(|n| format!("bridge fdb add {} dev vxlan0 dst 192.0.2.{n}\n", mac([2, 0, 0, 0, 1, n])))
        .collect();
    let file = tempfile::NamedTempFile::new()
        .and_then(|file| std::fs::write(&file, batch).map(|()| file))
        .expect("there is room for a file");
    rig.device.sh(&format!(
        "echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy
         echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6
         ip link add vxlan0 up address {} type vxlan id {LABEL} remote 192.0.2.2 local 192.0.2.1 dstport 4789 nolearning noudpcsum
         {stations}ip -batch {}",
        mac(OWN_MAC),
        file.path().display(),
    ));
}
