// The scripts that are sent to Redis: one for each operation by itself, and one for a batch of any of them.
//
// A full server (`maxmemory`) checks only a script's first write, and refuses it if that command can take memory.
// So each script starts with a write that changes nothing: an addition if it must be refused, or else a removal.
import { addsData, type Operation, type OperationCode, OPERATIONS } from './operations.js';
import { CLOCK, QUEUE } from './queue-script.js';

// No member is the empty string.
const EMPTY_ADDITION = `'ZADD', KEYS[1], 'XX', '0', ''`;
const EMPTY_REMOVAL = `'ZREM', KEYS[1], ''`;

function alone(operation: Operation): string {
  const { shortcut = '', body }: OperationCode = OPERATIONS[operation];
  // Of the shortcuts, only that of JOIN needs the time.
  const start = operation === 'JOIN' ? CLOCK + shortcut : shortcut + CLOCK;
  return `local keys, args = KEYS, ARGV
${start}
${QUEUE}
redis.call(${addsData(operation) ? EMPTY_ADDITION : EMPTY_REMOVAL})
beginCall(keys)
${body}`;
}

export const JOIN = alone('JOIN');
export const RENEW = alone('RENEW');
export const KEEP = alone('KEEP');
export const LEAVE = alone('LEAVE');
export const SPEND = alone('SPEND');
export const SET_COST = alone('SET_COST');
export const PAUSE = alone('PAUSE');

function asFunction([operation, { shortcut = '', body }]: [string, OperationCode]): string {
  return `function operations.${operation}(keys, args)
${shortcut}
beginCall(keys)
${body}
end`;
}

/**
 * KEYS: the keys of all calls, in order. ARGV[1]: a flat JSON list with each call's operation, number of keys, number
 * of args, and args. ARGV[2]: "1" if any call adds data. Returns each call's reply, or null for a call that failed.
 * If the script as a whole fails, it has run no call.
 */
export const BATCH = `${CLOCK}${QUEUE}
local operations = {}
${Object.entries(OPERATIONS).map(asFunction).join('\n')}

local firstWrite = ARGV[2] == '1' and redis.pcall(${EMPTY_ADDITION}) or redis.pcall(${EMPTY_REMOVAL})
-- A key of the wrong type fails only its own call. Any other error is about the server.
if type(firstWrite) == 'table' and not string.find(firstWrite.err, 'WRONGTYPE') then
  -- Redis 6.2 puts the script's line before the error's code, and the client looks for a code.
  return redis.error_reply('ERR ' .. firstWrite.err)
end

local list, replies, nextItem, nextKey = cjson.decode(ARGV[1]), {}, 1, 1
while list[nextItem] do
  local operation, keyCount, argCount = unpack(list, nextItem, nextItem + 2)
  local keys = {unpack(KEYS, nextKey, nextKey + keyCount - 1)}
  local args = {unpack(list, nextItem + 3, nextItem + 2 + argCount)}
  local isDone, reply = pcall(operations[operation], keys, args)
  replies[#replies + 1] = isDone and reply
  nextItem, nextKey = nextItem + 3 + argCount, nextKey + keyCount
end
return replies`;
