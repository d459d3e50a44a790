"""The PRIME MAC's layouts, under the specification's field names."""

from gridsniff.dsp.bitfields import Layout

V13, V14 = "1.3.6", "1.4"
GENERIC, PROMOTION_NEEDED, BEACON = 0, 1, 2
CRC_BYTES = 4
UNREGISTERED_LNID = 0x3FFF
NO_SWITCH = 0xFF
BEACON_BYTES, PROMOTION_NEEDED_BYTES = 18, 14
BEACON_14_CRC_SUFFIX = bytes.fromhex("00010400")

GENERIC_HEADER = Layout("_ 2, ht 2, _ 5, do 1, level 6, hcs 8")
PACKET_HEADER = {
    V13: Layout("_ 3, nad 1, prio 2, c 1, lcid 9, sid 8, lnid 14, spad 1, len 9"),
    V14: Layout("rm 4, prio 2, c 1, lcid 9, sid 8, lnid 14, _ 1, len 9, nad 1, tref 1, arq 1, psh 1, _ 4"),
}
BEACONS = {
    V13: Layout(
        "_ 2, ht 2, _ 1, qlty 3, sid 8, cnt 3, pos 3, cfp 10, _ 2, level 6, seq 5, frq 3, sna 48, upcost 8, dncost 8"
    ),
    V14: Layout(
        "_ 2, ht 2, qlty 4, sid 8, level 6, cfp 10, csma 1, pos 7, fra_len 2, phybc 1, macbc 1, cap_r 1, _ 3, seq 5, frq 3,"
        "sna 48, cost 8"
    ),
}
# In 1.3.6 the four bits after HT are reserved, so VER reads 0.
PROMOTION_NEEDED_PDU = Layout("_ 2, ht 2, ver 2, cap_r 1, cap_bc 1, sna 48, pna 48")

CONTROL_NAMES = dict(enumerate(("REG", "CON", "PRO", "BSI", "FRA", "CFP", "ALV", "MUL", "PRM", "SEC"), start=1))
CONNECTION_TYPES = dict(enumerate(("ipv4_ar", "ipv4", "iec_61334_4_32", "management", "ipv6_ar", "ipv6"), start=1))
CONNECTION_432 = 3

REG = {
    V13: Layout(
        "n 1, r 1, spc 2, _ 2, cap_sw 1, cap_pa 1, cap_cfp 1, cap_dc 1, cap_mc 1, cap_prm 1, cap_arq 1, time 3, eui48 48"
    ),
    V14: Layout(
        "n 1, r 1, spc 2, cap_r 1, cap_bc 1, cap_sw 1, cap_pa 1, cap_cfp 1, cap_dc 1, alv_f 1, _ 1, cap_arq 1, time 3,"
        "eui48 48, rm_f 2, sar_size 3, _ 3"
    ),
}
REG_COUNTER = Layout("cnt 32")
REG_KEY_BYTES = {V13: 32, V14: 48}
CON = {V13: Layout("n 1, d 1, arq 1, e 1, _ 3, lcid 9"), V14: Layout("n 1, d 1, arq 1, e 1, ae 1, _ 2, lcid 9")}
CON_EUI = Layout("eui48 48")
CON_DIRECT = Layout("_ 7, dclcid 9, dcnad 1, _ 1, dclnid 14, dssid 8, dcsid 8")
CON_DATA = Layout("type 8, dlen 8")
CON_432_REPLY = Layout("node_address 16, base_address 16")
PRO_13 = Layout("n 1, _ 1, rq 3, time 3, nsid 8")
PRO_13_REQUEST = Layout("pna 48, upcost 8, dncost 8, _ 4, swc_dc 1, swc_mc 1, swc_prm 1, swc_arq 1")
PRO_14 = Layout(
    "n 1, bcn_pos 7, nsid 8, rq 3, time 3, seq 5, frq 3, mod 2, ack 1, ds 1, _ 2, pn_bc 1, pn_r 1, swc_dc 1, swc_arq 1"
)
PRO_14_REQUEST = Layout("pna 48, cost 8")
CFP = Layout("n 1, dir 1, seq 5, lcid 9, len 7, pos 9, type 2, lnid 14")
MUL_14 = Layout("n 1, ae 1, _ 5, lcid 9")
SEC_14 = Layout("key 2, update_key 2, _ 4")
SEC_KEY_BYTES = {0: 24, 1: 24, 3: 48}  # by KEY
BSI = Layout("_ 5, frq 3, slt 3, seq 5")
FRA = {V13: Layout("typ 2, _ 4, cfp 10, seq 5, bcn 3"), V14: Layout("_ 2, len 2, phybc 1, _ 1, cfp 10, seq 5, _ 3")}
ALV_13 = Layout("rxcnt 3, txcnt 3, _ 7, time 3, ssid 8")
ALV_14_REQUEST = Layout("r 1, rtl 4, time 3, min_level 6, _ 2, tx_seq 3, _ 5")
ALV_14_RESPONSE = Layout("r 1, rtl 4, time 3, min_level 6, _ 2, tx_seq 3, _ 1, rx_enc 4")
ALV_14_ACK = Layout("r 1, _ 3, rx_enc 4")
ALV_14_RECEPTION = Layout("rx_snr 4, rx_pow 4")
ALV_14_HOP = Layout("v_ld 1, rep_d 3, v_lu 1, rep_u 3")
PRM = Layout("r 1, n 1, _ 3, snr 3")
KEEPALIVE_S = {V13: tuple(32 << time for time in range(8)), V14: (128, 256, 512, 2048, 4096, 8192, 16384, 32768)}

SECURITY = Layout("enc 1, key 3, lnid_p 1, _ 3, cnt 32")
SECURITY_LNID = Layout("_ 2, lnid 14")
TAG_BYTES = 6
TIME = Layout("seq 5, _ 3, time 32")
ARQ_FIRST = Layout("m 1, flush 1, pktid 6")
SAR = Layout("type 2, count 6")
LLC_432 = Layout("control 8, destination_lsap 8, source_lsap 8")
LLC_432_DATA = 0x90


def header_type(pdu: bytes) -> int | None:
    return pdu[0] >> 4 if pdu else None
