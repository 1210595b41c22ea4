-- Everything that one plain command cannot do to an entry. ARGV[1] names the
-- operation, and the rest are its arguments. This is a stored format.
--
-- An entry with no lease is a string. A leased one is a hash, on which GET, SET
-- and GETDEL fail without effect, and so send their caller here:
--
--   value    absent if the key has none
--   expires  when the value goes; 0 for never
--   token    who holds the lease
--   mode     'write' or 'fill'
--   ends     when the lease runs out
--   cleared  present if Clear took the value during the lease
--   revoked  the token of the fill lease that a write lease has taken the place of
--
-- revoked counts only if there is no value, and expires then says when that lease
-- runs out. The first release knows nothing of it, but removes expires at any change.
--
-- An empty value says that a loader has found no such key. The first release
-- takes it for none.
--
-- Other fields are ignored, and can outlast the lease that they came with. Any
-- other mode acts as 'fill'.
--
-- Times are Unix milliseconds on the server's clock. A ttl of 0 means for ever,
-- and an empty one that there is no value.

local REFUSED, DONE, UNDECIDED = 0, 1, 2

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- While a cluster node is giving a slot away, a command fails on any key of the
-- slot that the node lacks, even one that this script has just deleted. So
-- nothing here touches a key after deleting it, unless moving has said no.
--
-- moving tries a command that has no effect on an absent key of the same slot.
local function moving(key)
  local reply = redis.pcall('PEXPIREAT', key .. '{' .. key .. '}', 0, 'GT')
  return type(reply) == 'table' and string.find(reply.err, 'non local key', 1, true)
end

-- A server that is out of memory refuses SET and HSET only as the first write
-- of a script. After PERSIST, a lease can be taken and released on it.
local function save(key, e)
  if e.token then
    redis.call('PERSIST', key)
    redis.call('HSET', key, 'token', e.token, 'mode', e.mode, 'ends', e.ends)
    redis.call('HDEL', key, 'cleared', 'value', 'expires')
    if e.cleared then
      redis.call('HSET', key, 'cleared', 1)
    end
    if e.value then
      redis.call('HSET', key, 'value', e.value, 'expires', e.expires)
    elseif e.revoked then
      redis.call('HSET', key, 'revoked', e.revoked, 'expires', e.expires)
    end
    if not e.value or e.expires > 0 then
      redis.call('PEXPIREAT', key, math.max(e.ends, e.value and e.expires or 0))
    end
  elseif not e.value then
    redis.call('UNLINK', key)
  elseif e.expires > 0 then
    redis.call('SET', key, e.value, 'PXAT', e.expires)
  else
    redis.call('SET', key, e.value)
  end
end

local function release(key, e)
  redis.call('PERSIST', key)
  save(key, {value = e.value, expires = e.expires})
end

-- load returns the entry as it is now, without a lease that has run out, and
-- the type of the key. It writes nothing.
local function load(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'string' then
    return {value = redis.call('GET', key), expires = math.max(redis.call('PEXPIRETIME', key), 0)}, kind
  elseif kind ~= 'hash' then
    return {}, kind
  end
  local f = redis.call('HMGET', key, 'value', 'expires', 'token', 'mode', 'ends', 'cleared', 'revoked')
  local e = {value = f[1], expires = tonumber(f[2]) or 0}
  if e.expires > 0 and e.expires <= now then
    e.value = false
  end
  local ends = tonumber(f[5]) or 0
  if f[3] and ends > now then
    e.token, e.mode, e.ends, e.cleared = f[3], f[4], ends, f[6]
    e.revoked = not f[1] and e.expires > now and f[7]
  elseif f[3] then
    e.lapsed = true
  end
  return e, kind
end

local function assign(e, value, ttl)
  e.value, e.revoked = ttl ~= '' and value, false
  e.expires = (ttl == '' or ttl == '0') and 0 or now + ttl
  return e
end

local key, op = KEYS[1], ARGV[1]

-- Each of these returns a status and the value that the key had.
if op == 'get' then
  local e = load(key)
  if e.lapsed then
    pcall(release, key, e) -- A replica refuses, and can still answer.
  end
  return {DONE, e.value or false}

elseif op == 'swap' then -- value, ttl
  local e = load(key)
  if e.mode == 'write' then
    return {REFUSED, false}
  end
  save(key, assign({}, ARGV[2], ARGV[3]))
  return {DONE, e.value or false}

elseif op == 'lease' then -- token, mode, lease time
  local e, kind = load(key)
  if e.mode == 'write' or (e.token and ARGV[3] == 'fill') then
    return {REFUSED, false}
  end
  if kind ~= 'hash' and kind ~= 'none' then
    if moving(key) then
      return redis.error_reply('TRYAGAIN the key is about to move to another node')
    end
    redis.call('UNLINK', key)
  end
  -- A token without the + is from the first release, whose holder could not end
  -- its lease while that is revoked.
  if e.token and string.sub(e.token, 1, 1) == '+' and (e.value or '') == '' then
    e.value, e.revoked, e.expires = false, e.token, e.ends
  end
  e.token, e.mode, e.ends = ARGV[2], ARGV[3], now + ARGV[4]
  save(key, e)
  return {DONE, e.value or false}

-- This returns the first bytes of the value, and its length as a third result. GETRANGE
-- and STRLEN would spare the server a copy, but users have not been told to permit them.
elseif op == 'header' then -- how many bytes
  local value = load(key).value or ''
  return {DONE, string.sub(value, 1, tonumber(ARGV[2])), #value}

-- The rest return a status and no value.
elseif op == 'compare' then -- old value, value, ttl
  local e = load(key)
  if (e.value or '') ~= ARGV[2] then
    return {REFUSED, false}
  end
  save(key, assign(e, ARGV[3], ARGV[4]))

elseif op == 'reheader' then -- old first bytes, new first bytes, ttl
  local e = load(key)
  if not e.value or string.sub(e.value, 1, #ARGV[2]) ~= ARGV[2] then
    return {REFUSED, false}
  end
  save(key, assign(e, ARGV[3] .. string.sub(e.value, #ARGV[2] + 1), ARGV[4]))

elseif op == 'commit' or op == 'release' or op == 'restore' then -- token; to commit, value and ttl
  local e = load(key)
  if e.revoked == ARGV[2] and op == 'commit' then
    return {UNDECIDED, false}
  elseif e.revoked == ARGV[2] then
    e.revoked = false
    save(key, e)
  elseif e.token ~= ARGV[2] then
    return {REFUSED, false}
  elseif op == 'restore' and e.revoked then
    save(key, {token = e.revoked, mode = 'fill', ends = e.expires})
  elseif op == 'commit' and not e.cleared then
    save(key, assign({}, ARGV[3], ARGV[4]))
  else
    release(key, e)
  end

elseif op == 'renew' then -- token, lease time
  local f = redis.pcall('HMGET', key, 'token', 'ends')
  if f[1] ~= ARGV[2] or tonumber(f[2]) <= now then
    return {REFUSED, false}
  end
  redis.call('PEXPIREAT', key, now + ARGV[3], 'GT')
  redis.call('HSET', key, 'ends', now + ARGV[3])

elseif op == 'clear' then -- any number of keys
  for _, k in ipairs(KEYS) do
    local e = redis.call('TYPE', k).ok == 'hash' and load(k) or {}
    if e.mode == 'write' then
      e.value, e.revoked, e.cleared = false, false, e.cleared or e.value
      save(k, e)
    else
      redis.call('UNLINK', k)
    end
  end
end
return {DONE, false}
