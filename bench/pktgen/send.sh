#!/bin/sh
# On the tester: one trial. Prints the frames sent, the frames that came back, and the rate sent.
#
#   GUEST=eth1 FABRIC=eth2 ./send.sh encap|decap SIZE|imix FRAMES_A_SECOND
#
# SIZE is that of the guest's frame with its checksum, 64 to 1518. FLOWS, DURATION (seconds) and
# THREADS may be set too. pktgen cannot write a UDP or GRE tunnel, so for decap it feeds this
# machine's own MPLS routing, which costs it more than sending; give that more THREADS.
set -eu
# shellcheck source=bench/pktgen/common.sh
. "$(dirname "$0")/common.sh"
: "${FLOWS:=65536}" "${DURATION:=10}" "${THREADS:=1}"
[ $# = 3 ] || fail "usage: $0 encap|decap SIZE|imix FRAMES_A_SECOND"
direction=$1 size=$2 rate=$3
pktgen=/proc/net/pktgen

[ -d $pktgen ] || modprobe pktgen
prepare "$GUEST" "$TESTER_GUEST_MAC" 1500
prepare "$FABRIC" "$TESTER_FABRIC_MAC" 1600

# A route that puts whatever pktgen feeds to the device `feed` under label 100, in the tunnel.
prepare_tunnel() {
  if ! $IP link show dev feed >/dev/null 2>&1; then
    [ -d /proc/sys/net/mpls ] || modprobe -a mpls_router mpls_iptunnel mpls_gso fou ipip ip_gre dummy
    ends="local 198.19.255.2 remote 198.19.255.1 ttl 64"
    $IP address replace 198.19.255.2/24 dev "$FABRIC"
    $IP neighbour replace 198.19.255.1 lladdr "$DEVICE_FABRIC_MAC" dev "$FABRIC"
    # shellcheck disable=SC2086 # it holds several words
    $IP link add to-udp mtu 1560 type ipip mode mplsip $ends encap fou encap-sport auto encap-dport 6635 noencap-csum
    # shellcheck disable=SC2086
    $IP link add to-gre mtu 1560 type gre $ends
    $IP link add feed type dummy
    prepare feed "$DEVICE_GUEST_MAC" 1500
    echo 1 >/proc/sys/net/ipv4/conf/feed/forwarding
    for interface in all feed; do echo 0 >/proc/sys/net/ipv4/conf/$interface/rp_filter; done
    for device in to-udp to-gre; do
      [ ! -e /proc/sys/net/ipv6/conf/$device ] || echo 1 >/proc/sys/net/ipv6/conf/$device/disable_ipv6
      $IP link set dev $device up
    done
  fi
  $IP route replace 10.1.0.0/16 encap mpls 100 dev "to-$TUNNEL"
}

case $direction in
encap) from=$GUEST back=$FABRIC mode=start_xmit source=10.1.0.2 first=10.16.0.0 last=10.19.255.255 ;;
decap)
  prepare_tunnel
  from=feed back=$GUEST mode=netif_receive source=10.16.0.2 first=10.1.0.0 last=10.1.255.255
  ;;
*) fail "the direction is encap or decap" ;;
esac
case $size in
imix) sizes="imix_weights 60,7 590,4 1514,1" ;;
*[!0-9]* | '') fail "the size is a number or imix" ;;
*) sizes="pkt_size $((size - 4))" ;;
esac

# tell FILE COMMAND: pktgen reports most errors only in the file.
tell() {
  if ! echo "$2" >"$pktgen/$1" || { [ "$1" != pgctrl ] && ! grep -q 'Result: OK' "$pktgen/$1"; }; then
    fail "pktgen refused \"$2\""
  fi
}

tell pgctrl reset
thread=0
while [ $thread -lt "$THREADS" ]; do
  tell "kpktgend_$thread" "add_device $from@$thread"
  for setting in "xmit_mode $mode" "count $((rate * DURATION / THREADS))" "ratep $((rate / THREADS))" "$sizes" \
    "flag QUEUE_MAP_CPU" "flag NO_TIMESTAMP" "dst_mac $DEVICE_GUEST_MAC" "src_min $source" "src_max $source" \
    "dst_min $first" "dst_max $last" "flag IPDST_RND" "udp_src_min $((1024 + thread))" "udp_src_max $((1024 + thread))" \
    "flows $((FLOWS / THREADS))" "flowlen 1000000000"; do
    tell "$from@$thread" "$setting"
  done
  thread=$((thread + 1))
done

received() { cat "/sys/class/net/$back/statistics/rx_packets"; }
before=$(received)
tell pgctrl start
# RFC 2544, section 23: two seconds for the last frames.
sleep 2
cat "$pktgen/$from"@* | awk -v back=$(($(received) - before)) '
  $1 == "pkts-sofar:" { sent += $2 }
  $1 ~ /pps$/ { rate += $1 }
  END { printf "%d %d %d\n", sent, back, rate }'
