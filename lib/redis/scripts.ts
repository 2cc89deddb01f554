// What runs on the server. A lock key, a semaphore and a rate are each one sorted set, a "line", whose
// scores fall in three bands:
//
//   used            0 or less      minus the weight of the tickets that have been admitted
//   wait:<ticket>   1 and up       the place in line of a ticket that has not
//   <ticket>        1e15 and up    when its lease ends, in microseconds of the server's clock
//
// One key, so that expiry or eviction cannot take half of a line. A ticket for several keys joins all
// their lines in one script, so every line agrees on the order of any two and they cannot deadlock. Each
// line admits it by itself, so that no script touches a key that it was not given.
//
// Clients resend a command whose reply was lost, so each script is safe to run twice.
import { CHANNEL_PREFIX } from './layout.js';

/** A fence is the time of a script in which its ticket held. Unlike a counter, that needs no data kept. */
const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
`;

const TERMS = `
local function terms(ticket)
  local weight, limit, linger = string.match(ticket, '^[^:]*:[^:]*:(%d+):(%d+):(%d+)')
  return tonumber(weight), tonumber(limit), linger * 1000
end
`;

const LINE = `
local LEASES, PAUSE = '1e15', 'pause:0:0:0:0'

-- Each fence that is handed out takes the server over a microsecond, so these never outrun its clock.
local fence = now - 1
local function nextFence()
  fence = fence + 1
  return fence
end

local function drop(key, ticket)
  if redis.call('ZREM', key, ticket) == 0 then return false end
  if redis.call('ZREM', key, 'wait:' .. ticket) == 0 then
    redis.call('ZINCRBY', key, (terms(ticket)), 'used')
  end
  return true
end

local function fits(key, ticket)
  local weight, limit, linger = terms(ticket)
  if linger > 0 and redis.call('ZSCORE', key, PAUSE) then return false end
  return weight - (redis.call('ZSCORE', key, 'used') or 0) <= limit
end

-- A rate's grant may be used at any time in its lease, and must count for an interval after that.
local function admit(key, ticket)
  local weight, _, linger = terms(ticket)
  redis.call('ZINCRBY', key, 0 - weight, 'used')
  if linger > 0 then redis.call('ZINCRBY', key, linger, ticket) end
end

-- Drops the tickets whose lease has ended, and admits from the head. True if nobody is left waiting.
local function advance(key)
  for _, ticket in ipairs(redis.call('ZRANGEBYSCORE', key, LEASES, now)) do drop(key, ticket) end
  while true do
    local place = redis.call('ZRANGEBYSCORE', key, '1', '(' .. LEASES, 'LIMIT', '0', '1')[1]
    if not place then return true end
    local ticket = string.sub(place, 6)
    if not fits(key, ticket) then return false end
    redis.call('ZREM', key, place)
    admit(key, ticket)
    -- An ACL may forbid channels. The waiter then finds out by asking.
    local channel = '${CHANNEL_PREFIX}' .. string.match(ticket, '^[^:]*')
    redis.pcall('PUBLISH', channel, string.format('%s %.0f', ticket, nextFence()))
  end
end

-- Lets each line expire with its last lease.
local function seal()
  for _, key in ipairs(KEYS) do
    local last = tonumber(redis.call('ZRANGE', key, '-1', '-1', 'WITHSCORES')[2] or 0)
    if last > now then
      redis.call('PEXPIREAT', key, string.format('%.0f', math.ceil(last / 1000)))
    else
      redis.call('DEL', key)
    end
  end
end

-- Milliseconds until a lease ends. No message announces that, so a waiter has to ask again then.
local function untilExpiry()
  local soonest = now + 3600000000
  for _, key in ipairs(KEYS) do
    local first = redis.call('ZRANGEBYSCORE', key, LEASES, '+inf', 'WITHSCORES', 'LIMIT', '0', '1')[2]
    if first then soonest = math.min(soonest, tonumber(first)) end
  end
  return math.ceil((soonest - now) / 1000)
end

-- Renews a ticket that is still in every line. Gives a fence if it holds, 0 if it waits, -1 if it is gone.
local function renew(ticket, lease)
  for _, key in ipairs(KEYS) do
    if not redis.call('ZSCORE', key, ticket) then return -1 end
  end
  local holds = true
  local _, _, linger = terms(ticket)
  for _, key in ipairs(KEYS) do
    local waits = redis.call('ZSCORE', key, 'wait:' .. ticket)
    if waits then holds = false end
    redis.call('ZADD', key, now + lease * 1000 + (waits and 0 or linger), ticket)
  end
  return holds and nextFence() or 0
end
`;

/** ARGV: ticket, lease, "1" to wait in line. Gives a fence, or else minus the milliseconds until a lease ends. */
export const JOIN = `${CLOCK}${TERMS}
local ticket, lease = ARGV[1], ARGV[2]
if #KEYS == 1 and redis.call('EXISTS', KEYS[1]) == 0 then
  local weight, _, linger = terms(ticket)
  redis.call('ZADD', KEYS[1], 0 - weight, 'used', now + lease * 1000 + linger, ticket)
  redis.call('PEXPIRE', KEYS[1], linger == 0 and lease or string.format('%.0f', lease + linger / 1000))
  return now
end
${LINE}
local open, allOpen = {}, true
for index, key in ipairs(KEYS) do
  open[index] = advance(key) and fits(key, ticket)
  allOpen = allOpen and open[index]
end
local state = renew(ticket, lease)
if state < 0 and (allOpen or ARGV[3] == '1') then
  for index, key in ipairs(KEYS) do
    if #KEYS > 1 then drop(key, ticket) end
    redis.call('ZADD', key, now + lease * 1000, ticket)
    if open[index] then
      admit(key, ticket)
    else
      local last = redis.call('ZREVRANGEBYSCORE', key, '(' .. LEASES, '1', 'WITHSCORES', 'LIMIT', '0', '1')[2]
      redis.call('ZADD', key, (last or 0) + 1, 'wait:' .. ticket)
    end
  end
  if allOpen then state = nextFence() end
end
seal()
return state > 0 and state or 0 - untilExpiry()
`;

/** ARGV: lease, then tickets. Gives the milliseconds until a lease ends, then each ticket's state. */
export const RENEW = `${CLOCK}${TERMS}${LINE}
for _, key in ipairs(KEYS) do advance(key) end
local reply = {0}
for index = 2, #ARGV do reply[index] = renew(ARGV[index], ARGV[1]) end
seal()
reply[1] = untilExpiry()
return reply
`;

/** ARGV: ticket. Releases or withdraws it. Gives 1 if it was still in every line. */
export const LEAVE = `
local ticket = ARGV[1]
if #KEYS == 1 and redis.call('ZCARD', KEYS[1]) == 2 and redis.call('ZREM', KEYS[1], ticket) == 1 then
  redis.call('DEL', KEYS[1])
  return 1
end
${CLOCK}${TERMS}${LINE}
local found = 1
for _, key in ipairs(KEYS) do
  if not drop(key, ticket) then found = 0 end
  advance(key)
end
seal()
return found
`;

/** ARGV: ticket. Records that a rate's grant has been used, so that it counts for one interval from now. */
export const SPEND = `${CLOCK}${TERMS}${LINE}
local _, _, linger = terms(ARGV[1])
redis.call('ZADD', KEYS[1], 'XX', now + linger, ARGV[1])
advance(KEYS[1])
seal()
return 1
`;

/** ARGV: milliseconds. Admits nobody to a rate for that long. It never shortens a pause. */
export const PAUSE = `${CLOCK}${TERMS}${LINE}
local ends = math.max(now + ARGV[1] * 1000, tonumber(redis.call('ZSCORE', KEYS[1], PAUSE) or 0))
redis.call('ZADD', KEYS[1], ends, PAUSE)
advance(KEYS[1])
seal()
return 1
`;
