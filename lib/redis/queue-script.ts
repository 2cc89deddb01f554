// The Lua functions that the operations share. A lock key, a semaphore and a rate are each one sorted set, a queue,
// whose scores fall in three bands:
//
//   used            0 or less      minus the weight of the tickets that have been admitted
//   wait:<ticket>   1 and up       the place of a ticket that is still waiting
//   <ticket>        1e15 and up    when its lease ends, in microseconds of the server's clock
//
// A queue is one key, so that expiry or eviction cannot take half of it. A ticket for several keys joins all their
// queues in one script. So all queues agree on the order of any two tickets, and these cannot deadlock. Each queue
// then admits the ticket by itself, so that no script touches a key that it was not given.
import { CHANNEL_PREFIX } from './layout.js';

/**
 * A fence is the server's time in microseconds. Unlike a counter, that still rises after Redis has lost its data.
 * A script adds 1 for each grant. A grant takes more than a microsecond, so fences never get ahead of the clock.
 */
export const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local fence = now - 1
`;

export const QUEUE = `
local LEASES, PAUSE = '1e15', 'pause:0:0:0:0'

-- This field came with Redis 7, and so did the options of PEXPIREAT.
local HAS_REDIS_7 = redis.REDIS_VERSION_NUM ~= nil

-- How many tickets this script may still sweep or admit. If that is too few, the client runs another script.
local budget, unfinished = 1000, false

-- Each call adds a little to the budget, so that a long sweep in one call does not hold up the others.
local function beginCall(keys)
  budget, unfinished = budget + 2 * #keys, false
end

local function nextFence()
  fence = fence + 1
  return fence
end

-- Returns the time after ms, as a score and as a key's expiry. Formatting a number takes as long as a command.
local scores, keyExpiries = {}, {}
local function after(ms)
  if not scores[ms] then
    scores[ms] = string.format('%.0f', now + ms * 1000)
    keyExpiries[ms] = string.format('%.0f', math.ceil(now / 1000) + ms)
  end
  return scores[ms], keyExpiries[ms]
end

-- Returns the weight, the limit, and the interval in milliseconds. Most tickets have the same, so they are kept.
local knownTerms = {}
local function termsOf(ticket)
  local afterClient = string.find(ticket, ':', 1, true)
  local text = string.sub(ticket, (string.find(ticket, ':', afterClient + 1, true)))
  local terms = knownTerms[text]
  if not terms then
    local weight, limit, interval = string.match(text, '^:(%d+):(%d+):(%d+)')
    terms = {tonumber(weight), tonumber(limit), tonumber(interval)}
    knownTerms[text] = terms
  end
  return terms[1], terms[2], terms[3]
end

-- A ticket whose lease has ended counts as gone, even if no sweep has removed it yet.
local function isLive(key, ticket)
  return (tonumber(redis.call('ZSCORE', key, ticket)) or 0) > now
end

-- Returns the weight that this frees, to be passed to advance, or nil if the ticket was not there.
local function remove(key, ticket)
  local removed = redis.call('ZREM', key, ticket, 'wait:' .. ticket)
  if removed > 0 then return removed == 1 and termsOf(ticket) or 0 end
end

local function fits(key, used, weight, limit, interval)
  return used + weight <= limit and not (interval > 0 and isLive(key, PAUSE))
end

-- Returns the weight in use, the first waiter's place, and when the first lease ends. Each may be nil.
local function front(key)
  local members = redis.call('ZRANGE', key, '0', '1', 'WITHSCORES')
  local used, index = nil, 1
  if members[1] == 'used' then used, index = 0 - members[2], 3 end
  local score = tonumber(members[index + 1])
  if not score or score >= 1e15 then return used, nil, score end
  local lease = redis.call('ZRANGEBYSCORE', key, LEASES, '+inf', 'WITHSCORES', 'LIMIT', '0', '1')
  return used, members[index], tonumber(lease[2])
end

-- Removes the tickets whose lease has ended, and returns the weight that this frees.
local function sweep(key, hasWaiters)
  local expired = redis.call('ZRANGEBYSCORE', key, LEASES, now, 'LIMIT', '0', budget)
  local freed = 0
  for _, ticket in ipairs(expired) do
    freed = freed + (hasWaiters and remove(key, ticket) or termsOf(ticket))
  end
  -- With no waiters, each of them had been admitted, so one command can remove them all.
  if not hasWaiters and expired[1] then redis.call('ZREM', key, unpack(expired)) end
  budget = budget - #expired
  return freed
end

-- Sweeps, and then admits waiters from the front. Returns the weight in use, whether anybody still waits, and when
-- the first lease ends. That time is in the past if the sweep is not done.
local function advance(key, freed)
  local stored, place, expiry = front(key)
  if expiry and expiry <= now then
    freed = freed + sweep(key, place ~= nil)
    stored, place, expiry = front(key)
  end
  if not expiry then return 0, false end

  local used = (stored or 0) - freed
  while place do
    -- If the sweep is not done, the first waiter may be dead.
    if budget <= 0 then
      unfinished = true
      break
    end
    local ticket = string.sub(place, 6)
    local weight, limit, interval = termsOf(ticket)
    if not fits(key, used, weight, limit, interval) then break end
    redis.call('ZREM', key, place)
    -- A rate's grant may be used at any time in its lease, and must count for an interval after that.
    if interval > 0 then redis.call('ZINCRBY', key, interval * 1000, ticket) end
    -- An ACL may forbid channels. The waiter then finds out by polling.
    local channel = '${CHANNEL_PREFIX}' .. string.match(ticket, '^[^:]*')
    redis.pcall('PUBLISH', channel, string.format('%s %.0f', ticket, nextFence()))
    used, budget = used + weight, budget - 1
    place = redis.call('ZRANGEBYSCORE', key, '1', '(' .. LEASES, 'LIMIT', '0', '1')[1]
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

-- Grants a new ticket if there is room and nobody waits, in half the commands of the general way. Almost every call
-- on a rate ends here. If it returns false, it has changed nothing.
local function grantIfFree(key, ticket, duration, weight, limit)
  if not HAS_REDIS_7 then return false end
  local stored, isPaused, isKnown = unpack(redis.call('ZMSCORE', key, 'used', PAUSE, ticket))
  local used = weight - (stored or 0)
  if isPaused or isKnown or used > limit then return false end
  -- This counts the waiters, and the tickets that expired over a second ago. So a sweep takes many at once.
  if stored and redis.call('ZCOUNT', key, '1', (after(-1000))) > 0 then return false end

  local ends, keyExpiry = after(duration)
  redis.call('ZADD', key, 0 - used, 'used', ends, ticket)
  redis.call('PEXPIREAT', key, keyExpiry, stored and 'GT' or 'NX')
  return true
end

-- Milliseconds until a waiter must ask again, because no message announces the end of a lease.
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

-- Renews a ticket that is in the queue of every key. Returns how many it waits in, and when it should ask again.
local function renew(keys, ticket, lease, expiries)
  local _, _, interval = termsOf(ticket)
  local waits, expiry = 0, nil
  for index, key in ipairs(keys) do
    local isWaiting = redis.call('ZSCORE', key, 'wait:' .. ticket)
    if isWaiting then waits, expiry = waits + 1, decidingExpiry(expiry, expiries[index], lease) end
    redis.call('ZADD', key, after(isWaiting and lease or lease + interval), ticket)
  end
  return waits, expiry
end
`;
