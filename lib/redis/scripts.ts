// What runs on the server, on the queues that queue-script.ts describes.
//
// Clients resend a command whose reply was lost, so each script is safe to run twice.
//
// A full server refuses a script's first write if that can take memory, and lets it go on after any other.
// So JOIN starts with an addition, and whatever serves a ticket that is there starts with a removal.
import { CLOCK, QUEUE } from './queue-script.js';

/** No member is empty, so this changes nothing. */
const EVEN_WHEN_FULL = `redis.call('ZREM', KEYS[1], '')`;

/**
 * ARGV: ticket, lease, and "0" not to wait in the queue. Returns a fence, or else the milliseconds until it is worth asking
 * again and the number of queues that have not admitted the ticket.
 */
export const JOIN = `${CLOCK}
local ticket, lease = ARGV[1], ARGV[2]
if #KEYS == 1 and redis.call('EXISTS', KEYS[1]) == 0 then
  -- A lock's terms are always the same, and to parse them shows in the benchmark.
  if string.sub(ticket, -6) == ':1:1:0' then
    redis.call('ZADD', KEYS[1], '-1', 'used', now + lease * 1000, ticket)
    redis.call('PEXPIRE', KEYS[1], lease)
    return now
  end
  local weight, interval = string.match(ticket, '^[^:]*:[^:]*:(%d+):%d+:(%d+)')
  redis.call('ZADD', KEYS[1], 0 - weight, 'used', now + (lease + interval) * 1000, ticket)
  redis.call('PEXPIRE', KEYS[1], string.format('%.0f', lease + interval))
  return now
end
${QUEUE}
redis.call('ZADD', KEYS[1], 'XX', '0', '')
local weight, limit, interval = termsOf(ticket)

-- A second copy finds the ticket. If a part of it has gone since, it starts again.
local found, live = 0, 0
for _, key in ipairs(KEYS) do
  local ends = tonumber(redis.call('ZSCORE', key, ticket))
  if ends then found, live = found + 1, live + (ends > now and 1 or 0) end
end
local isKnown = live == #KEYS

local room, expiries, waits, expiry = {}, {}, 0, nil
for index, key in ipairs(KEYS) do
  local used, hasWaiters, first = advance(key, found > 0 and not isKnown and remove(key, ticket) or 0)
  expiries[index] = first
  if not hasWaiters and fits(key, used, weight, limit, interval) then
    room[index] = used
  else
    waits, expiry = waits + 1, decidingExpiry(expiry, first, lease)
  end
end

if isKnown then
  waits, expiry = renew(ticket, lease, expiries)
elseif waits == 0 or ARGV[3] ~= '0' then
  local ends = now + lease * 1000
  for index, key in ipairs(KEYS) do
    if room[index] then
      redis.call('ZADD', key, 0 - room[index] - weight, 'used', ends + interval, ticket)
    else
      local last = redis.call('ZREVRANGEBYSCORE', key, '(' .. LEASES, '1', 'WITHSCORES', 'LIMIT', '0', '1')[2]
      redis.call('ZADD', key, (last or 0) + 1, 'wait:' .. ticket, ends, ticket)
    end
  end
end
for _, key in ipairs(KEYS) do expireWithLastLease(key) end
return waits == 0 and nextFence() or {askAgainIn(expiry), waits}
`;

/**
 * ARGV: lease, then waiting tickets, each for all the keys. Returns the milliseconds until it is worth asking
 * again. Then, for each ticket, a fence if it holds, 0 if it is gone, or minus the number of queues it waits in.
 */
export const RENEW = `${CLOCK}${QUEUE}
${EVEN_WHEN_FULL}
local expiries = {}
for index, key in ipairs(KEYS) do expiries[index] = select(3, advance(key, 0)) end

local function isEverywhere(ticket)
  for _, key in ipairs(KEYS) do
    if not isLive(key, ticket) then return false end
  end
  return true
end

local reply, soonest = {0}, nil
for index = 2, #ARGV do
  reply[index] = 0
  if isEverywhere(ARGV[index]) then
    local waits, expiry = renew(ARGV[index], ARGV[1], expiries)
    reply[index] = waits == 0 and nextFence() or 0 - waits
    if expiry then soonest = math.min(soonest or expiry, expiry) end
  end
end
for _, key in ipairs(KEYS) do expireWithLastLease(key) end
-- If none of them waits, the answer serves whoever waits behind them.
reply[1] = askAgainIn(soonest or #ARGV > 1 and expiries[1])
return reply
`;

/** ARGV: milliseconds, then a holder's ticket for each key. Returns 1 for each that is renewed, and 0 if it is gone. */
export const KEEP = `${CLOCK}${QUEUE}
${EVEN_WHEN_FULL}
local ends, reply, renewed = string.format('%.0f', now + ARGV[1] * 1000), {}, {}
for index, key in ipairs(KEYS) do
  reply[index] = 0
  if isLive(key, ARGV[index + 1]) then
    redis.call('ZADD', key, ends, ARGV[index + 1])
    reply[index], renewed[key] = 1, true
  end
end
for key in pairs(renewed) do expireWithLastLease(key) end
return reply
`;

/** The bits of the reply to LEAVE and SPEND: the ticket was still in every queue, and RENEW has more to admit. */
export const FOUND = 1;
export const UNFINISHED = 2;

/** ARGV: ticket. Releases or withdraws it. */
export const LEAVE = `
local ticket = ARGV[1]
if #KEYS == 1 and redis.call('ZCARD', KEYS[1]) == 2 and redis.call('ZREM', KEYS[1], ticket) == 1 then
  redis.call('DEL', KEYS[1])
  return ${FOUND}
end
${CLOCK}${QUEUE}
local found = ${FOUND}
for _, key in ipairs(KEYS) do
  local freed = remove(key, ticket)
  if not freed then found = 0 end
  advance(key, freed or 0)
  expireWithLastLease(key)
end
return found + (unfinished and ${UNFINISHED} or 0)
`;

/** ARGV: tickets. Records that these grants of a rate have been used, so that each counts for one interval from now. */
export const SPEND = `${CLOCK}${QUEUE}
${EVEN_WHEN_FULL}
for _, ticket in ipairs(ARGV) do
  local _, _, interval = termsOf(ticket)
  redis.call('ZADD', KEYS[1], 'XX', now + interval, ticket)
end
advance(KEYS[1], 0)
expireWithLastLease(KEYS[1])
return ${FOUND} + (unfinished and ${UNFINISHED} or 0)
`;

/**
 * ARGV: a new ticket, then the tickets that it replaces. Changes what a rate's grant counts, by giving it a ticket
 * of another weight with the same end. It also spends the grant, in case SPEND has not arrived.
 */
export const SET_COST = `${CLOCK}${QUEUE}
${EVEN_WHEN_FULL}
local key, ticket, freed = KEYS[1], ARGV[1], 0
local weight, _, interval = termsOf(ticket)
for index = 2, #ARGV do
  local ends = tonumber(redis.call('ZSCORE', key, ARGV[index])) or 0
  if ends > now then
    freed = remove(key, ARGV[index]) - weight
    redis.call('ZADD', key, math.min(ends, now + interval), ticket)
    break
  end
end
advance(key, freed)
expireWithLastLease(key)
return ${FOUND} + (unfinished and ${UNFINISHED} or 0)
`;

/** ARGV: milliseconds. Admits nobody to a rate for that long. It never shortens a pause. */
export const PAUSE = `${CLOCK}${QUEUE}
local ends = math.max(now + ARGV[1] * 1000, tonumber(redis.call('ZSCORE', KEYS[1], PAUSE)) or 0)
redis.call('ZADD', KEYS[1], ends, PAUSE)
expireWithLastLease(KEYS[1])
return 1
`;
