-- PRIME's MAC for Wireshark. `gridsniff wireshark` wrote this file, and writes it anew after an upgrade.
-- A layout lists each field's name, first bit and width. Filters are "prime." and the name in gridsniff's records.

local L = {
  -- TABLES
}
local V13, V14 = L.V13, L.V14
local prime = Proto("prime", "PRIME MAC")
local comment_field = Field.new("frame.comment")

-- Fields ---------------------------------------------------------------------------------------------------------

local TEXTS = { "type", "version", "direction", "serial", "service", "node", "source", "scheme", "integrity", "level_unit",
  "sar_type", "dlms_service", "obis", "reason" }
local FIGURES = { "snr_db", "mer_db", "level_db", "margin_db", "pre_fec_ber" }
local NUMBERS = { "length", "channel", "connection_type", "ackid", "nackids", "winsize", "nsegs", "key_bytes", "class_id",
  "attribute", "method" }
local F, from_comment = {}, { channel = true }

local function declare(name, make)
  F[name] = F[name] or make("prime." .. name, name)
end
for _, name in ipairs(TEXTS) do declare(name, ProtoField.string) end
for _, name in ipairs(FIGURES) do declare(name, ProtoField.double); from_comment[name] = true end
for _, name in ipairs(NUMBERS) do declare(name, ProtoField.uint32) end
for _, name in ipairs({ "node", "source", "scheme", "integrity", "level_unit" }) do from_comment[name] = true end
declare("data", ProtoField.bytes)
declare("crc", ProtoField.bytes)

local function declare_layouts(value)
  if type(value) ~= "table" then return end
  for _, field in ipairs(value.fields or {}) do declare(field[1], field[3] == 48 and ProtoField.ether or ProtoField.uint32) end
  for _, inner in pairs(value.fields and {} or value) do declare_layouts(inner) end
end
declare_layouts(L)
prime.fields = F

-- A reader takes layouts from the front of a range. It stops, with a reason, where the bytes run out. -----------------

local Reader = {}
Reader.__index = Reader

local function reader(tvb, tree, first, last)
  return setmetatable({ tvb = tvb, tree = tree, at = first, last = math.min(last, tvb:len()), values = {} }, Reader)
end

function Reader:left() return math.max(0, self.last - self.at) end

function Reader:take(count)
  if count > self:left() then error({ reason = "it is too short for its layout" }) end
  self.at = self.at + count
  return count > 0 and self.tvb(self.at - count, count) or nil
end

function Reader:show(name, range, value)
  if self.tree then self.tree:add(F[name], range, value) end
end

-- `renamed` gives a field another name, or with false hides it.
function Reader:read(layout, renamed)
  local start = self.at
  self:take(layout.size)
  for _, field in ipairs(layout.fields) do
    local name, bit, width = field[1], field[2], field[3]
    local range = self.tvb(start + math.floor(bit / 8), math.ceil((bit % 8 + width) / 8))
    local value = width == 48 and range:ether() or range:bitfield(bit % 8, width)
    self.values[name] = width == 48 and range:bytes():tohex(true, ":") or value
    local shown = name
    if renamed and renamed[name] ~= nil then shown = renamed[name] end
    if shown then self:show(shown, range, value) end
  end
  return self.values
end

function Reader:peek() return self:left() > 0 and self.tvb(self.at, 1):uint() or 0 end

function Reader:rest()
  if self:left() > 0 and self.tree then self.tree:add(F.data, self:take(self:left())) end
end

function Reader:keys(count)
  self:show("key_bytes", self:take(count), count)
end

local function guarded(tree, read, ...)
  local is_read, fault = pcall(read, ...)
  if not is_read and type(fault) ~= "table" then error(fault) end
  if not is_read and tree then tree:add(F.reason, fault.reason) end
  return is_read
end

-- Control packets ------------------------------------------------------------------------------------------------

local function only(layout) return function(r) r:read(layout) end end

local function reg(r, version)
  if r:read(L.REG[version]).spc == 0 then return end
  if r:left() > 0 and version == V14 then r:read(L.REG_COUNTER) end
  if r:left() > 0 then r:keys(L.REG_KEY_BYTES[version]) end
end

local function con(r, version, is_down)
  local v = r:read(L.CON[version])
  if v.e == 1 then r:read(L.CON_EUI) end
  if v.d == 1 then r:read(L.CON_DIRECT) end
  r:read(L.CON_DATA, { type = "connection_type" })
  r:show("service", r.tvb(r.at - 2, 1), L.CONNECTION_TYPES[v.type] or "unknown")
  if v.type == L.CONNECTION_432 and not is_down and v.dlen > 0 then
    local range = r:take(v.dlen)
    v.serial = range:raw():gsub("[%z]+$", ""):gsub("[^ -~]", "?")
    r:show("serial", range, v.serial)
  elseif v.type == L.CONNECTION_432 and v.dlen == L.CON_432_REPLY.size then
    r:read(L.CON_432_REPLY)
  end
end

local function pro_13(r, _, is_down)
  local v = r:read(L.PRO_13)
  if not is_down and v.n == 0 and v.nsid == L.NO_SWITCH then r:read(L.PRO_13_REQUEST) end
end

local function pro_14(r)
  r:read(L.PRO_14)
  if r:left() > 0 then r:read(L.PRO_14_REQUEST) end
end

local function alv_14(r, _, is_down)
  if r:left() == L.ALV_13.size then return r:read(L.ALV_13) end
  local has_hops = r:peek() >= 128
  local v = r:read(has_hops and (is_down and L.ALV_14_REQUEST or L.ALV_14_RESPONSE) or L.ALV_14_ACK)
  if (v.rx_enc or 0) ~= 0 then r:read(L.ALV_14_RECEPTION) end
  while has_hops and r:left() > 0 do r:read(L.ALV_14_HOP) end
end

local function mul_14(r)
  r:read(L.MUL_14)
  r:read(L.CON_DATA, { type = "connection_type" })
end

local function sec_14(r, _, is_down)
  local count = L.SEC_KEY_BYTES[r:read(L.SEC_14).key]
  if is_down and r:left() > 0 and count then r:keys(count) end
end

local CONTROL = {
  [V13] = { REG = reg, CON = con, PRO = pro_13, CFP = only(L.CFP), BSI = only(L.BSI), FRA = only(L.FRA[V13]),
    ALV = only(L.ALV_13), PRM = only(L.PRM) },
  [V14] = { REG = reg, CON = con, PRO = pro_14, CFP = only(L.CFP), BSI = only(L.BSI), FRA = only(L.FRA[V14]),
    ALV = alv_14, PRM = only(L.PRM), MUL = mul_14, SEC = sec_14 },
}

-- Data packets ---------------------------------------------------------------------------------------------------

local connections, decisions = {}, {} -- whether each connection has ARQ; and what was known of that at each packet
function prime.init() connections, decisions = {}, {} end

local function arq(r)
  local more = r:read(L.ARQ_FIRST, { m = false }).m == 1
  while more do
    local range = r:take(1)
    local byte = range:uint()
    more = byte >= 128
    if byte % 128 >= 64 then r:show("nackids", range, byte % 64)
    elseif more then r:show("winsize", range, byte % 32)
    else r:show("ackid", range, byte) end
  end
end

local function opens_432(r)
  return r:left() > L.LLC_432.size and r:peek() < 64 and r.tvb(r.at + 1, 1):uint() == L.LLC_432_DATA
end

-- 1.3.6 says only in CON whether a connection has ARQ. Otherwise the start of a message shows it.
local function has_arq(r, address, place)
  if decisions[place] == nil then
    local trial = reader(r.tvb, nil, r.at, r.last)
    if connections[address] == nil and opens_432(trial) then connections[address] = false end
    if connections[address] == nil and guarded(nil, arq, trial) and opens_432(trial) then connections[address] = true end
    decisions[place] = connections[address] == nil and "unknown" or connections[address]
  end
  return decisions[place]
end

local function dlms(r, words)
  r:read(L.LLC_432)
  local tag = r:peek()
  local service = r:left() > 0 and L.DLMS_SERVICES[tag]
  if not service then return end
  r:show("dlms_service", r.tvb(r.at, 1), service)
  table.insert(words, service)
  if (tag == 0xC0 or tag == 0xC1 or tag == 0xC3) and r:left() >= 12 and r.tvb(r.at + 1, 1):uint() == 1 then
    local code = r.tvb(r.at + 5, 6)
    local obis = string.format("%d-%d:%d.%d.%d.%d", code:raw():byte(1, 6))
    r:show("class_id", r.tvb(r.at + 3, 2), r.tvb(r.at + 3, 2):uint())
    r:show("obis", code, obis)
    r:show(tag == 0xC3 and "method" or "attribute", r.tvb(r.at + 11, 1), r.tvb(r.at + 11, 1):uint())
    table.insert(words, obis)
  end
end

local function segment(r, words)
  if r:left() == 0 then return table.insert(words, "ack") end
  local is_432, is_first = opens_432(r), r:peek() < 64
  local name = ({ "first", "middle", "last", "last" })[r:read(L.SAR, { type = false, count = is_first and "nsegs" or "seq" }).type + 1]
  r:show("sar_type", r.tvb(r.at - 1, 1), name)
  if not is_first or r.values.count > 0 then table.insert(words, name .. " segment") end
  if is_432 then dlms(r, words) end
end

-- Packets and PDUs -----------------------------------------------------------------------------------------------

local function payload(r, header, name, version, is_down, place, words)
  local address = string.format("%d %d ", header.sid, header.lnid)
  if header.psh == 1 and r:read(L.SECURITY).lnid_p == 1 then r:read(L.SECURITY_LNID, { lnid = false }) end
  if header.tref == 1 then r:read(L.TIME) end
  local with_arq = header.arq == 1
  if name == "DATA" and version == V13 and r:left() > 0 then with_arq = has_arq(r, address .. header.lcid, place) end
  if with_arq == "unknown" then error({ reason = "the connection's set-up was not heard" }) end
  if with_arq and r:left() > 0 then arq(r) end
  if r.values.enc == 1 then return table.insert(words, "(encrypted)") end
  if name == "DATA" then return segment(r, words) end
  local read = CONTROL[version][name]
  if not read then error({ reason = "there is no trusted layout for this packet in " .. version }) end
  read(r, version, is_down)
  for _, key in ipairs({ "eui48", "serial" }) do table.insert(words, r.values[key]) end
  if name == "CON" and decisions[place] == nil then
    decisions[place] = true
    if r.values.n == 0 then connections[address .. r.values.lcid] = r.values.arq == 1 else connections[address .. r.values.lcid] = nil end
  end
end

local function following(at, layout, header)
  return at + layout.size + header.len + L.TAG_BYTES * (header.psh or 0)
end

-- How many packets fill the PDU exactly in this version; nil if they do not.
local function packets_that_fit(tvb, version, last)
  local layout, at, count = L.PACKET_HEADER[version], L.GENERIC_HEADER.size, 0
  while at + layout.size <= math.min(last, tvb:len()) do
    at, count = following(at, layout, reader(tvb, nil, at, last):read(layout)), count + 1
  end
  return at == last and count or nil
end

local function generic(tvb, pinfo, tree, stated)
  local last = tvb:reported_len() - L.CRC_BYTES
  local hop = reader(tvb, tree, 0, last):read(L.GENERIC_HEADER, { ht = false, ["do"] = false })
  local fit_13, fit_14 = packets_that_fit(tvb, V13, last), packets_that_fit(tvb, V14, last)
  local version = L.PACKET_HEADER[stated or ""] and stated or (fit_14 and fit_14 < (fit_13 or math.huge)) and V14 or V13
  local is_down, layout, at, summaries = hop["do"] == 1, L.PACKET_HEADER[version], L.GENERIC_HEADER.size, {}
  tree:add(F.direction, tvb(1, 1), is_down and "down" or "up")
  tree:add(F.version, version):set_generated()
  while at + layout.size <= math.min(last, tvb:len()) do
    local header = reader(tvb, nil, at, last):read(layout)
    if following(at, layout, header) > last then break end
    local name = header.c == 1 and (L.CONTROL_NAMES[header.lcid] or "CTYPE_" .. header.lcid) or "DATA"
    local words = { name, string.format("%d:%d", header.sid, header.lnid) }
    local branch = tree:add(tvb(at, math.min(following(at, layout, header), tvb:len()) - at), table.concat(words, " "))
    branch:add(F.type, tvb(at, layout.size), name)
    reader(tvb, branch, at, last):read(layout, { c = false, arq = false, len = "length", lcid = header.c == 0 and "lcid" })
    local r = reader(tvb, branch, at + layout.size, at + layout.size + header.len)
    guarded(branch, payload, r, header, name, version, is_down, pinfo.number .. " " .. at, words)
    r:rest()
    if #summaries == 0 then
      local meter = string.format("%d:%d", header.sid, header.lnid)
      pinfo.cols.src, pinfo.cols.dst = is_down and "base" or meter, is_down and meter or "base"
    end
    table.insert(summaries, table.concat(words, " "))
    at = following(at, layout, header)
  end
  if tvb:len() == last + L.CRC_BYTES then tree:add(F.crc, tvb(last, L.CRC_BYTES)) end
  return string.format("%s L%d %s", is_down and "down" or "up", hop.level, table.concat(summaries, ", "))
end

-- CRC-32/POSIX with no inversion, by arithmetic, since each version of Lua has other bit operators.
local function xor(one, other)
  local result, bit = 0, 1
  while one > 0 or other > 0 do
    result = result + (one + other) % 2 * bit
    one, other, bit = math.floor(one / 2), math.floor(other / 2), bit * 2
  end
  return result
end

local function crc32(bytes)
  local register = 0
  for place = 1, #bytes do
    register = xor(register, bytes:byte(place) * 0x1000000)
    for _ = 1, 8 do register = register >= 0x80000000 and xor(register * 2 - 0x100000000, 0x04C11DB7) or register * 2 end
  end
  return register
end

local function beacon(tvb, tree, stated)
  local body, version = L.BEACON_BYTES - L.CRC_BYTES, stated
  if not L.BEACONS[version or ""] then -- only its CRC tells
    local bytes = string.char(tvb(0, 1):uint() % 64) .. tvb:raw(1, body - 1) .. Struct.fromhex(L.BEACON_14_CRC_SUFFIX)
    version = crc32(bytes) == tvb(body, L.CRC_BYTES):uint() and V14 or V13
  end
  tree:add(F.version, version):set_generated()
  local v = reader(tvb, tree, 0, body):read(L.BEACONS[version], { ht = false })
  tree:add(F.crc, tvb(body, L.CRC_BYTES))
  return string.format("beacon of switch %d, level %d, subnet %s", v.sid, v.level, v.sna)
end

local function quality(tree)
  local comment, stated = comment_field(), {}
  if not comment then return stated end
  local branch = tree:add("Reception"):set_generated()
  for name, value in tostring(comment.value):gmatch("([%w_]+)=(%S+)") do
    if not stated[name] and from_comment[name] then
      local is_figure = name == "channel" or name:find("_db$") or name == "pre_fec_ber"
      if not is_figure or tonumber(value) then branch:add(F[name], is_figure and tonumber(value) or value):set_generated() end
    end
    stated[name] = stated[name] or value
  end
  return stated
end

function prime.dissector(tvb, pinfo, root)
  pinfo.cols.protocol = "PRIME"
  local tree = root:add(prime, tvb())
  local stated, size = quality(tree), tvb:reported_len()
  local kind, words = tvb:len() > 0 and tvb(0, 1):bitfield(2, 2), "no MAC PDU"
  guarded(tree, function()
    if kind == L.GENERIC and size >= L.GENERIC_HEADER.size + L.CRC_BYTES then
      tree:add(F.type, tvb(0, 1), "generic")
      words = generic(tvb, pinfo, tree, stated.version)
    elseif kind == L.BEACON and tvb:len() == L.BEACON_BYTES then
      tree:add(F.type, tvb(0, 1), "beacon")
      words = beacon(tvb, tree, stated.version)
    elseif kind == L.PROMOTION_NEEDED and tvb:len() == L.PROMOTION_NEEDED_BYTES then
      tree:add(F.type, tvb(0, 1), "promotion_needed")
      words = "promotion needed by " .. reader(tvb, tree, 0, size):read(L.PROMOTION_NEEDED_PDU, { ht = false }).pna
    else
      reader(tvb, tree, 0, size):rest()
    end
  end)
  local check = stated.integrity and stated.integrity ~= "ok" and " [" .. stated.integrity .. "]" or ""
  pinfo.cols.info = words .. check .. (stated.snr_db and ", SNR " .. stated.snr_db .. " dB" or "")
  return tvb:len()
end

DissectorTable.get("wtap_encap"):add((wtap_encaps or wtap).USER0, prime)
DissectorTable.get("udp.port"):add(7919, prime) -- where some concentrators mirror their PDUs; "Decode As" takes any other
