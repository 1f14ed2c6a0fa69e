//! The network interfaces of this namespace.

use std::io;

use ahash::AHashMap;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
    LinkMessage,
};

use super::netlink::Netlink;
use crate::state::types::Mac;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// `None` unless it is Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// Up, and with a carrier.
    pub up: bool,
    pub promiscuous: bool,
    pub veth: bool,
    pub tap: bool,
    /// The most receive queues that it can have.
    pub queues: u32,
    /// For an 802.1Q device, its parent's index and its VLAN.
    pub vlan: Option<(u32, u16)>,
}

impl From<LinkMessage> for Interface {
    fn from(link: LinkMessage) -> Self {
        let up = link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        let promiscuous = link.header.flags.contains(LinkFlags::Promisc);
        let mut interface = Self { index: link.header.index, up, promiscuous, ..Self::default() };
        let (mut parent, mut foreign_parent, mut vlan) = (None, false, None);
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac)
                    if link.header.link_layer_type == LinkLayerType::Ether =>
                {
                    interface.mac = Mac::from_bytes(&mac);
                }
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::NumRxQueues(queues) => interface.queues = queues,
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::LinkNetNsId(_) => foreign_parent = true,
                LinkAttribute::LinkInfo(infos) => {
                    interface.veth = infos.contains(&LinkInfo::Kind(InfoKind::Veth));
                    interface.tap = infos.contains(&LinkInfo::Kind(InfoKind::Tun));
                    vlan = infos.iter().find_map(vlan_id);
                }
                _ => {}
            }
        }
        interface.vlan = parent.filter(|_| !foreign_parent).zip(vlan);
        interface
    }
}

fn vlan_id(info: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(data)) = info else { return None };
    data.iter().find_map(|item| if let InfoVlan::Id(id) = item { Some(*id) } else { None })
}

#[derive(Default)]
pub struct Interfaces {
    by_index: AHashMap<u32, Interface>,
    by_name: AHashMap<String, u32>,
}

impl Interfaces {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut interfaces = Self::default();
        for answer in netlink.dump(&Message::GetLink(LinkMessage::default()))? {
            if let Message::NewLink(link) = answer {
                let interface = Interface::from(link);
                interfaces.by_name.insert(interface.name.clone(), interface.index);
                interfaces.by_index.insert(interface.index, interface);
            }
        }
        Ok(interfaces)
    }

    pub fn get(&self, index: u32) -> Option<&Interface> {
        self.by_index.get(&index)
    }

    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.get(*self.by_name.get(name)?)
    }
}

fn link(index: u32) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link
}

pub fn create_veth_pair(
    netlink: &Netlink,
    names: &[String; 2],
    mtu: u32,
    queues: u32,
) -> io::Result<()> {
    let [mut near, far] = names.clone().map(|name| {
        let mut end = link(0);
        use LinkAttribute::{IfName, Mtu, NumRxQueues, NumTxQueues};
        end.attributes = vec![IfName(name), Mtu(mtu), NumRxQueues(queues), NumTxQueues(queues)];
        end
    });
    let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far)));
    near.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]));
    netlink.ask(Message::NewLink(near), NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

pub fn set_flag(netlink: &Netlink, index: u32, flag: LinkFlags, on: bool) -> io::Result<()> {
    let mut change = link(index);
    (change.header.flags, change.header.change_mask) =
        (if on { flag } else { LinkFlags::empty() }, flag);
    netlink.ask(Message::SetLink(change), 0).map(drop)
}

pub fn delete(netlink: &Netlink, index: u32) -> io::Result<()> {
    netlink.ask(Message::DelLink(link(index)), 0).map(drop)
}
