// The Lua that the scripts share. A lock key, a semaphore and a rate are each one sorted set, a "queue",
// whose scores fall in three bands:
//
//   used            0 or less      minus the weight of the tickets that have been admitted
//   wait:<ticket>   1 and up       the place in the queue of a ticket that has not
//   <ticket>        1e15 and up    when its lease ends, in microseconds of the server's clock
//
// A queue is one key, so that expiry or eviction cannot take half of it. A ticket for several keys joins all their
// queues in one script. So all queues agree on the order of any two tickets, and these cannot deadlock. Each queue
// then admits the ticket by itself, so that no script touches a key that it was not given.
import { CHANNEL_PREFIX } from './layout.js';

/** A fence is the server's time in microseconds. Unlike a counter, that still rises after Redis has lost its data. */
export const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
`;

export const QUEUE = `
local LEASES, PAUSE = '1e15', 'pause:0:0:0:0'

-- How many tickets this script may still sweep or admit. If that is too few, the client runs another script.
local budget = 1000 + 2 * #KEYS
local unfinished = false

-- Each grant takes the server more than a microsecond, so fences never get ahead of its clock.
local fence = now - 1
local function nextFence()
  fence = fence + 1
  return fence
end

local function termsOf(ticket)
  local weight, limit, interval = string.match(ticket, '^[^:]*:[^:]*:(%d+):(%d+):(%d+)')
  return tonumber(weight), tonumber(limit), interval * 1000
end

-- A ticket whose lease has ended is gone, even if the sweep has not reached it.
local function isLive(key, ticket)
  return (tonumber(redis.call('ZSCORE', key, ticket)) or 0) > now
end

-- Returns the weight that this frees, for advance to subtract, or nil if the ticket was not there.
local function remove(key, ticket)
  local removed = redis.call('ZREM', key, ticket, 'wait:' .. ticket)
  if removed > 0 then return removed == 1 and termsOf(ticket) or 0 end
end

local function fits(key, used, weight, limit, interval)
  return used + weight <= limit and not (interval > 0 and isLive(key, PAUSE))
end

local function firstExpiry(key)
  return tonumber(redis.call('ZRANGEBYSCORE', key, LEASES, '+inf', 'WITHSCORES', 'LIMIT', '0', '1')[2])
end

-- Sweeps the tickets whose lease has ended, and admits from the head. Returns the weight in use, whether
-- anybody still waits, and when the first lease ends, which is in the past if the sweep is not done.
local function advance(key, freed)
  local expiry = firstExpiry(key)
  if expiry and expiry <= now then
    for _, ticket in ipairs(redis.call('ZRANGEBYSCORE', key, LEASES, now, 'LIMIT', '0', math.max(budget, 0))) do
      freed = freed + (remove(key, ticket) or 0)
      budget = budget - 1
    end
    expiry = firstExpiry(key)
  end
  if not expiry then return 0, false end

  local front = redis.call('ZRANGEBYSCORE', key, '-inf', '(' .. LEASES, 'WITHSCORES', 'LIMIT', '0', '3')
  local stored = front[1] == 'used' and 0 - front[2]
  local used, index = (stored or 0) - freed, stored and 3 or 1
  local place = front[index]
  while place do
    -- Before the sweep is done, the head may be dead.
    if budget <= 0 then
      unfinished = true
      break
    end
    local ticket = string.sub(place, 6)
    local weight, limit, interval = termsOf(ticket)
    if not fits(key, used, weight, limit, interval) then break end
    redis.call('ZREM', key, place)
    -- A rate's grant may be used at any time in its lease, and must count for an interval after that.
    if interval > 0 then redis.call('ZINCRBY', key, interval, ticket) end
    -- An ACL may forbid channels. The waiter then finds out by asking.
    local channel = '${CHANNEL_PREFIX}' .. string.match(ticket, '^[^:]*')
    redis.pcall('PUBLISH', channel, string.format('%s %.0f', ticket, nextFence()))
    used, budget, index = used + weight, budget - 1, index + 2
    place = front[index] or redis.call('ZRANGEBYSCORE', key, '1', '(' .. LEASES, 'LIMIT', '0', '1')[1]
  end
  if used ~= stored then redis.call('ZADD', key, 0 - used, 'used') end
  return used, place ~= nil, expiry
end

-- Call this last. It may delete the key, and while a slot migrates, a script cannot use a key that is missing.
local function expireWithLastLease(key)
  local last = tonumber(redis.call('ZRANGE', key, '-1', '-1', 'WITHSCORES')[2]) or 0
  if last > now then
    redis.call('PEXPIREAT', key, string.format('%.0f', math.ceil(last / 1000)))
  -- A queue that is too long to sweep is too long to free at once, but an ACL may forbid UNLINK.
  elseif budget > 0 or redis.pcall('UNLINK', key) ~= 1 then
    redis.call('DEL', key)
  end
end

-- Milliseconds until a waiter must ask again, since no message announces the end of a lease.
local function askAgainIn(expiry)
  if unfinished then return 0 end
  return math.max(math.ceil(((expiry or now + 3600000000) - now) / 1000), 0)
end

-- Two leases hold up one ticket. It needs both gone, so it should ask again when the later one ends. But a holder with
-- over half a lease left is probably alive, and will send a message when it releases. Then the earlier end counts.
local function decidingExpiry(expiry, other, lease)
  if not expiry then return other end
  local later = math.max(expiry, other)
  return later > now + lease * 500 and math.min(expiry, other) or later
end

-- Renews a ticket that is in every queue. Returns how many it waits in, and when it should ask about those.
local function renew(ticket, lease, expiries)
  local _, _, interval = termsOf(ticket)
  local waits, expiry = 0, nil
  for index, key in ipairs(KEYS) do
    local ends = now + lease * 1000
    if redis.call('ZSCORE', key, 'wait:' .. ticket) then
      waits, expiry = waits + 1, decidingExpiry(expiry, expiries[index], lease)
    else
      ends = ends + interval
    end
    redis.call('ZADD', key, ends, ticket)
  end
  return waits, expiry
end
`;
