//! Debian's Open vSwitch on AF_XDP, with MPLS over GRE, which is the only such tunnel that it has.

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tempfile::TempDir;
use vpe_tests::{Namespace, Process, eventually};

use crate::frames::{MEMBERS, OWN_MAC, PEER_MAC, ROUTES, Workload};
use crate::rig::{cpus, mac};

pub struct Switch {
    forwarder: Process,
    _database: Process,
    _folder: TempDir,
}

impl Switch {
    /// Native XDP, one polling thread on the core that forwards, and every flow in the exact-match
    /// cache. Its ECMP is a select group, which keeps no flows.
    pub fn start(device: &Namespace, workload: Workload) -> Result<Self> {
        let folder = TempDir::with_prefix("vpe-ovs-")?;
        let here = format!(
            "cd {0}; export OVS_RUNDIR={0} OVS_DBDIR={0} OVS_LOGDIR={0} OVS_SYSCONFDIR={0} PATH=$PATH:/usr/sbin\n",
            folder.path().display()
        );
        let sh = |script: &str| device.sh(&format!("{here}{script}"));
        let daemon = |line: &str| {
            Process::spawn(device.command("sh").args([
                "-ec",
                &format!(
                    "{here}exec {line} --pidfile --log-file -vconsole:off -vsyslog:off 2>/dev/null"
                ),
            ]))
        };
        sh(
            "ovsdb-tool create conf.db /usr/share/openvswitch/vswitch.ovsschema; ip address flush dev fabric",
        );
        let database = daemon("ovsdb-server conf.db --remote=punix:db.sock");
        eventually("the database listens", || folder.path().join("db.sock").exists());
        sh(&format!(
            "ovs-vsctl --no-wait init -- set Open_vSwitch . other_config:pmd-cpu-mask={:x} other_config:emc-insert-inv-prob=1 other_config:max-idle=600000",
            1_u128 << cpus()[0]
        ));
        let forwarder = daemon("ovs-vswitchd --disable-system");

        let push = |n: u8| {
            format!(
                "bucket=push_mpls:0x8847,set_field:{}->mpls_label,output:{}",
                1000 + u32::from(n),
                10 + n
            )
        };
        let flows: String = (0..ROUTES)
            .map(|n| {
                format!(
                    "in_port=1,ip,nw_src=10.0.1.2,nw_dst={},actions=dec_ttl,group:1\n",
                    workload.prefix(n)
                )
            })
            .collect();
        std::fs::write(folder.path().join("flows"), flows).context("cannot write the flows")?;
        let tunnel = |n| {
            format!(
                "ovs-vsctl add-port int gre{n} -- set interface gre{n} type=gre ofport_request={} options:remote_ip=192.0.2.{n} options:packet_type=legacy_l3
                 ovs-appctl tnl/neigh/set phy 192.0.2.{n} {}\n",
                10 + n,
                mac(PEER_MAC)
            )
        };
        sh(&format!(
            "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6
             ovs-vsctl --timeout=20 add-br phy -- set bridge phy datapath_type=netdev fail_mode=secure other_config:hwaddr={} \
               -- add-br int -- set bridge int datapath_type=netdev fail_mode=secure \
               -- add-port phy fabric -- set interface fabric type=afxdp options:xdp-mode=native ofport_request=1 \
               -- add-port int guest -- set interface guest type=afxdp options:xdp-mode=native ofport_request=1
             ip address add 192.0.2.1/24 dev phy; ip link set phy up; ovs-appctl tnl/neigh/aging 3600
             ovs-ofctl add-flow phy in_port=LOCAL,actions=output:1
             {}ovs-ofctl -OOpenFlow15 add-group int 'group_id=1,type=select,selection_method=hash,fields(ip_src,ip_dst,nw_proto,udp_src,udp_dst),{}'
             ovs-ofctl -OOpenFlow15 add-flows int flows",
            mac(OWN_MAC),
            MEMBERS.map(tunnel).collect::<String>(),
            MEMBERS.map(push).collect::<Vec<_>>().join(",")
        ));
        let switch = Self { forwarder, _database: database, _folder: folder };
        switch.set_running(false);
        Ok(switch)
    }

    /// It polls without pause, and would take half of the core from every other contender.
    pub fn set_running(&self, running: bool) {
        self.forwarder.signal(if running { Signal::SIGCONT } else { Signal::SIGSTOP });
    }
}
