#!/bin/sh
# On the machine under test: sets up its two interfaces, and prints the host file for `vpe run`.
#
#   GUEST=eth1 FABRIC=eth2 ./device.sh > host.toml
set -eu
# shellcheck source=bench/pktgen/common.sh
. "$(dirname "$0")/common.sh"

prepare "$GUEST" "$DEVICE_GUEST_MAC" 1500
prepare "$FABRIC" "$DEVICE_FABRIC_MAC" 1600
$IP address replace 198.19.255.1/24 dev "$FABRIC"
$IP neighbour replace 198.19.255.2 lladdr "$TESTER_FABRIC_MAC" dev "$FABRIC"

cat <<END
[host]
address = "198.19.255.1"
fabric = ["$FABRIC"]

[[vrf]]
name = "test"
label = 100
max_flows = 1048576

[[port]]
name = "$GUEST"
vrf = "test"
mode = "xdp"
mac = "$TESTER_GUEST_MAC"
addresses = ["10.1.0.0/16"]
autoconfigure = false
END

# 1,024 routes. With STICKY=true each flow gets an entry.
route=0
while [ $route -lt 1024 ]; do
  cat <<END

[[route]]
vrf = "test"
prefix = "10.$((16 + route / 256)).$((route % 256)).0/24"
sticky = ${STICKY:-false}
via = [{ remote = "198.19.255.2", label = $((1000 + route)), encap = "mpls-$TUNNEL" }]
END
  route=$((route + 1))
done
