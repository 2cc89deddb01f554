// What a call can do on Redis, in Lua. Each operation is the body of a function of `keys` and `args`, and uses
// the functions of queue-script.ts. scripts.ts makes scripts of them.
//
// A client resends a command whose reply was lost, so each operation must be safe to run twice.

export interface OperationCode {
  /** Returns early in the commonest case. It may not use the shared functions, which take time to define. */
  readonly shortcut?: string;
  readonly body: string;
}

/** The bits of the reply to LEAVE, SPEND and SET_COST: the ticket was still there, and RENEW has more to admit. */
export const FOUND = 1;
export const UNFINISHED = 2;

export const OPERATIONS = {
  /**
   * args: ticket, lease, and "0" not to wait. Returns a fence. If the ticket does not hold, returns the
   * milliseconds until it should ask again, and the number of queues that have not admitted it.
   */
  JOIN: {
    shortcut: `
-- A lock that nobody has. Its terms are always the same, so they need no parsing.
if #keys == 1 and string.sub(args[1], -6) == ':1:1:0' and redis.call('EXISTS', keys[1]) == 0 then
  redis.call('ZADD', keys[1], '-1', 'used', now + args[2] * 1000, args[1])
  redis.call('PEXPIRE', keys[1], args[2])
  fence = fence + 1
  return fence
end`,
    body: `
local ticket, lease = args[1], tonumber(args[2])
local weight, limit, interval = termsOf(ticket)
-- Only a lock can have several keys. A lock that is free has taken the shortcut.
local isLock = limit == 1 and interval == 0
if not isLock and grantIfFree(keys[1], ticket, lease + interval, weight, limit) then
  return nextFence()
end

-- A second copy of the call finds the ticket. If it has expired in any queue since, it starts again.
local found, live = 0, 0
for _, key in ipairs(keys) do
  local ends = tonumber(redis.call('ZSCORE', key, ticket))
  if ends then found, live = found + 1, live + (ends > now and 1 or 0) end
end
local isKnown = live == #keys

local usedIfFree, expiries, waits, expiry = {}, {}, 0, nil
for index, key in ipairs(keys) do
  local freed = 0
  if found > 0 and not isKnown then freed = remove(key, ticket) or 0 end
  local used, hasWaiters, firstExpiry = advance(key, freed)
  expiries[index] = firstExpiry
  if not hasWaiters and fits(key, used, weight, limit, interval) then
    usedIfFree[index] = used
  else
    waits, expiry = waits + 1, decidingExpiry(expiry, firstExpiry, lease)
  end
end

if isKnown then
  waits, expiry = renew(keys, ticket, lease, expiries)
elseif waits == 0 or args[3] ~= '0' then
  for index, key in ipairs(keys) do
    if usedIfFree[index] then
      redis.call('ZADD', key, 0 - usedIfFree[index] - weight, 'used', after(lease + interval), ticket)
    else
      local last = redis.call('ZREVRANGEBYSCORE', key, '(' .. LEASES, '1', 'WITHSCORES', 'LIMIT', '0', '1')[2]
      redis.call('ZADD', key, (last or 0) + 1, 'wait:' .. ticket, after(lease), ticket)
    end
  end
end
for _, key in ipairs(keys) do expireWithLastLease(key) end
return waits == 0 and nextFence() or {askAgainIn(expiry), waits}`,
  },

  /**
   * args: lease, then tickets that each wait for all the keys. Returns the milliseconds until they should ask again.
   * Then, for each ticket, a fence if it holds, 0 if it is gone, or minus the number of queues that it waits in.
   */
  RENEW: {
    body: `
local expiries = {}
for index, key in ipairs(keys) do expiries[index] = select(3, advance(key, 0)) end

local function isEverywhere(ticket)
  for _, key in ipairs(keys) do
    if not isLive(key, ticket) then return false end
  end
  return true
end

local reply, soonest = {0}, nil
for index = 2, #args do
  reply[index] = 0
  if isEverywhere(args[index]) then
    local waits, expiry = renew(keys, args[index], args[1], expiries)
    reply[index] = waits == 0 and nextFence() or 0 - waits
    if expiry then soonest = math.min(soonest or expiry, expiry) end
  end
end
for _, key in ipairs(keys) do expireWithLastLease(key) end
-- If none of these tickets waits, the time is for the client's other waiters behind them.
reply[1] = askAgainIn(soonest or #args > 1 and expiries[1])
return reply`,
  },

  /** args: a holder's ticket, and milliseconds. Renews it on one key. Returns 1, or 0 if it is gone. */
  KEEP: {
    body: `
local key, ticket = keys[1], args[1]
if not isLive(key, ticket) then return 0 end
local ends, keyExpiry = after(args[2])
redis.call('ZADD', key, ends, ticket)
if HAS_REDIS_7 then redis.call('PEXPIREAT', key, keyExpiry, 'GT') else expireWithLastLease(key) end
return 1`,
  },

  /** args: ticket. Releases or withdraws it. */
  LEAVE: {
    shortcut: `
if #keys == 1 and redis.call('ZCARD', keys[1]) == 2 and redis.call('ZREM', keys[1], args[1]) == 1 then
  redis.call('DEL', keys[1])
  return ${FOUND}
end`,
    body: `
local found = ${FOUND}
for _, key in ipairs(keys) do
  local freed = remove(key, args[1])
  if not freed then found = 0 end
  advance(key, freed or 0)
  expireWithLastLease(key)
end
return found + (unfinished and ${UNFINISHED} or 0)`,
  },

  /** args: tickets of one interval. Records that these grants of a rate have been used. Each counts for one interval from now. */
  SPEND: {
    body: `
local key = keys[1]
local _, _, interval = termsOf(args[1])
local ends, keyExpiry = after(interval)
for _, ticket in ipairs(args) do redis.call('ZADD', key, 'XX', ends, ticket) end
-- Counting is quicker than reading the last score, and most often there is none that is later.
if redis.call('ZCOUNT', key, '(' .. ends, '+inf') == 0 then
  redis.call('PEXPIREAT', key, keyExpiry)
else
  expireWithLastLease(key)
end
return ${FOUND}`,
  },

  /**
   * args: a new ticket, a marker or "", milliseconds, then the tickets that the new one replaces. Changes what a rate's
   * grant counts, by giving it a ticket of another weight with the same end. That also spends it, if SPEND is late.
   *
   * A grant with a marker never joined. Its first change adds it for those milliseconds, together with the marker:
   * a ticket of weight 0, which tells any other change or copy that the grant has been added.
   */
  SET_COST: {
    body: `
local key, ticket, marker, freed = keys[1], args[1], args[2], 0
local weight, _, interval = termsOf(ticket)
if marker ~= '' and redis.call('ZADD', key, 'NX', after(args[3]), marker) == 1 then
  redis.call('ZADD', key, after(args[3]), ticket)
  freed = 0 - weight
else
  for index = 4, #args do
    local ends = tonumber(redis.call('ZSCORE', key, args[index])) or 0
    if ends > now then
      freed = remove(key, args[index]) - weight
      redis.call('ZADD', key, math.min(ends, now + interval * 1000), ticket)
      break
    end
  end
end
advance(key, freed)
expireWithLastLease(key)
return ${FOUND} + (unfinished and ${UNFINISHED} or 0)`,
  },

  /** args: milliseconds. Admits nobody to a rate for that long. It never shortens a pause. */
  PAUSE: {
    body: `
local ends = math.max(now + args[1] * 1000, tonumber(redis.call('ZSCORE', keys[1], PAUSE)) or 0)
redis.call('ZADD', keys[1], ends, PAUSE)
expireWithLastLease(keys[1])
return 1`,
  },
} satisfies Record<string, OperationCode>;

export type Operation = keyof typeof OPERATIONS;

/** Whether the operation adds something new, so that a full server must refuse it. */
export function addsData(operation: Operation): boolean {
  return operation === 'JOIN' || operation === 'PAUSE';
}
