//! The standard network: hosts on one switch, and guests on the hosts.
//!
//! Host `n` is 192.0.2.`n` and 2001:db8::`n`. Guest `m` of subnet `s` is 10.0.`s`.`m` and
//! fd00:`s`::`m`, with its gateway at 1.

use std::fs::File;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::ops::Deref;
use std::os::fd::AsRawFd;

use crate::{Agent, Engine, Namespace, Wire};

pub struct Bed {
    /// Has the bridge `br0`, whose port `h<n>` leads to host `n`.
    pub switch: Namespace,
    pub engine: Engine,
}

pub struct Host {
    pub namespace: Namespace,
    pub number: u8,
    engine: Engine,
    agent: Option<Agent>,
}

pub struct Guest {
    pub namespace: Namespace,
    pub addresses: [IpAddr; 2],
}

impl Deref for Host {
    type Target = Agent;

    fn deref(&self) -> &Agent {
        self.agent.as_ref().expect("the host has not started")
    }
}

impl Deref for Guest {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Bed {
    pub fn new(engine: Engine) -> Self {
        let switch = Namespace::new();
        switch.sh("for file in /proc/sys/net/bridge/bridge-nf-call-ip*; do [ ! -e $file ] || echo 0 > $file; done
                   ip link add br0 up type bridge mcast_snooping 0");
        Self { switch, engine }
    }

    pub fn host(&self, number: u8) -> Host {
        let namespace = Namespace::new();
        namespace.connect("eth0", &self.switch, &format!("h{number}"));
        namespace.sh(&format!("ip address add 192.0.2.{number}/24 dev eth0; ip address add 2001:db8::{number}/64 dev eth0"));
        self.switch.sh(&format!("ip link set h{number} master br0"));
        self.await_port(&format!("h{number}"));
        Host { namespace, number, engine: self.engine, agent: None }
    }

    /// A host that only writes its file: the machine itself is somewhere else.
    pub fn host_in_vm(&self, number: u8) -> Host {
        Host { namespace: Namespace::new(), number, engine: self.engine, agent: None }
    }

    pub fn await_port(&self, port: &str) {
        crate::eventually("the switch forwards", || {
            self.switch.sh(&format!("bridge link show dev {port}")).contains("forwarding")
        });
    }

    /// Sees what host `number` sends and receives.
    pub fn wire(&self, number: u8) -> Wire {
        Wire::open(&self.switch, &format!("h{number}"))
    }

    /// Hosts 1 and 2 with a guest each, 10.0.1.2 and 10.0.2.2 on `tap0`, that can reach each other
    /// by `via`: the keys of a next hop, with `N` for the other host's number.
    pub fn pair(&self, via: &str) -> [(Host, Guest); 2] {
        [1, 2].map(|number| self.host(number)).map(|mut host| {
            let guest = host.guest("tap0", host.number, 2);
            host.start(&host.paired(via, ""));
            (host, guest)
        })
    }
}

impl Host {
    /// The `[host]` table with these further keys, under capacities that suit a test.
    pub fn head(&self, keys: &str) -> String {
        let n = self.number;
        format!(
            "capacity = {{ vrfs = 64, ports = 64, routes = 8192, flows = 16384 }}\n\
             [host]\naddress = '192.0.2.{n}'\naddress6 = '2001:db8::{n}'\nfabric = ['eth0']\n{keys}\n"
        )
    }

    /// A VRF with the gateways of a subnet. Its VNI is its label.
    pub fn vrf(name: &str, label: u32, subnet: u8) -> String {
        format!(
            "[[vrf]]\nname = '{name}'\nlabel = {label}\nvni = {label}\ngateways = ['10.0.{subnet}.1/24', 'fd00:{subnet}::1/64']\n"
        )
    }

    pub fn port(name: &str, vrf: &str, subnet: u8, guest: u8) -> String {
        format!(
            "[[port]]\nname = '{name}'\nvrf = '{vrf}'\naddresses = ['10.0.{subnet}.{guest}', 'fd00:{subnet}::{guest}']\n"
        )
    }

    /// Routes to both families of a subnet.
    pub fn routes(vrf: &str, subnet: u8, keys: &str) -> String {
        let prefixes = [format!("10.0.{subnet}.0/24"), format!("fd00:{subnet}::/64")];
        prefixes
            .map(|prefix| format!("[[route]]\nvrf = '{vrf}'\nprefix = '{prefix}'\n{keys}\n"))
            .concat()
    }

    /// The host file of one of [`Bed::pair`], with further keys for its port.
    pub fn paired(&self, via: &str, port_keys: &str) -> String {
        let (own, other) = (self.number, 3 - self.number);
        let via = format!("via = [{{ {}, label = 100 }}]", via.replace('N', &other.to_string()));
        [
            self.head(""),
            Self::vrf("red", 100, own),
            Self::routes("red", other, &via),
            Self::port("tap0", "red", own, 2),
            format!("{port_keys}\n"),
        ]
        .concat()
    }

    pub fn start(&mut self, config: &str) {
        self.agent = Some(Agent::start(&self.namespace, self.engine, config));
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().unwrap()
    }

    /// A namespace behind a veth with its default offloads.
    pub fn guest(&self, port: &str, subnet: u8, number: u8) -> Guest {
        let namespace = Namespace::new();
        self.namespace.connect(port, &namespace, "eth0");
        Guest::configure(namespace, subnet, number)
    }

    /// A namespace behind a tap. As with a virtio guest, checksums and segmentation are left to
    /// the host: two threads pass frames and their offload headers to a second tap.
    pub fn tap_guest(&self, port: &str, subnet: u8, number: u8) -> Guest {
        let namespace = Namespace::new();
        let taps = [open_tap(&self.namespace, port), open_tap(&namespace, "eth0")];
        for (from, to) in [(0, 1), (1, 0)] {
            let (mut from, mut to) =
                (taps[from].try_clone().unwrap(), taps[to].try_clone().unwrap());
            std::thread::spawn(move || {
                let mut buffer = vec![0; 1 << 17];
                while let Ok(len) = from.read(&mut buffer) {
                    let _ = to.write(&buffer[..len]);
                }
            });
        }
        Guest::configure(namespace, subnet, number)
    }
}

fn open_tap(namespace: &Namespace, name: &str) -> File {
    let tap =
        namespace.enter(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
    // SAFETY: the request holds only integers, and outlives the calls.
    unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request
            .ifr_name
            .iter_mut()
            .zip(name.bytes())
            .for_each(|(to, from)| *to = from as libc::c_char);
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as i16;
        assert_eq!(libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &request), 0);
        let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
        assert_eq!(
            libc::ioctl(tap.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)),
            0
        );
    }
    namespace.sh(&format!("ip link set {name} up"));
    tap
}

impl Guest {
    /// Gives `eth0` its addresses and routes.
    pub fn configure(namespace: Namespace, subnet: u8, number: u8) -> Self {
        let addresses = [format!("10.0.{subnet}.{number}"), format!("fd00:{subnet}::{number}")];
        namespace.sh(&format!(
            "ip address add {}/24 dev eth0; ip route add default via 10.0.{subnet}.1
             ip address add {}/64 dev eth0; ip route add default via fd00:{subnet}::1",
            addresses[0], addresses[1]
        ));
        Self { namespace, addresses: addresses.map(|address| address.parse().unwrap()) }
    }
}
