// `npm run gateway` prints these checks as proof, so each of them must be able to fail.
import { describe, expect, it } from '@jest/globals';
import { tenantById } from '../../examples/gateway/service/tenants.js';
import { checkRecords } from '../../examples/gateway/trial/checks.js';

/** One reply of 10 tokens for the quiet tenant, and one request of a noisy tenant that was shed. */
function soundRecords(): any {
  const gateway = { wasKilled: false };
  return {
    exchanges: [
      { tenantId: 'dune', gateway, outcome: 'served', requestId: 'a', tokensReceived: 10, charged: 30 },
      { tenantId: 'acme', gateway, outcome: 'busy', tokensReceived: 0 },
    ],
    model: {
      calls: [{ requestId: 'a', tenantId: 'dune', startedAt: 0, tokens: 10 }],
      refusedForQuota: 0,
      peak: 1,
      peakOfTenant: new Map([['dune', 1]]),
    },
    accounts: [
      {
        tenant: tenantById('dune'),
        opening: 100,
        balance: 70,
        reservations: {},
        ledger: new Map([['a', 30]]),
      },
    ],
    exitCodes: [0, 0],
    busyKeys: [],
  };
}

const failedClaims = (records: any) =>
  checkRecords(records).flatMap(({ claim, held }) => (held ? [] : [claim]));
const alsoGot = (records: any, fields: object) =>
  records.exchanges.push({ ...records.exchanges[1], ...fields });
const call = { requestId: 'b', tenantId: 'dune', startedAt: 0, tokens: 100 };

const faults: [fault: string, claim: RegExp, spoil: (records: any) => unknown][] = [
  ['a lost update', /conserved/, ({ accounts }) => (accounts[0].balance = 100)],
  ['a charge below the true cost', /true cost/, ({ model }) => (model.calls[0].tokens = 11)],
  [
    'a free part of a reply',
    /pays for/,
    (records) => alsoGot(records, { outcome: 'cancelled', tokensReceived: 5 }),
  ],
  [
    'a charge for no call',
    /pays for/,
    ({ accounts }) => {
      accounts[0].ledger.set('b', 1);
      accounts[0].balance--;
    },
  ],
  ['an overdraft', /overdrawn/, ({ accounts }) => Object.assign(accounts[0], { opening: 29, balance: -1 })],
  ['too many calls in all', /model's cap/, ({ model }) => (model.peak = 6)],
  ['a 429', /quota/, ({ model }) => (model.refusedForQuota = 1)],
  ['too many calls of a tenant', /plan's cap/, ({ model }) => model.peakOfTenant.set('dune', 3)],
  ['too many tokens of a tenant', /plan's rate/, ({ model }) => model.calls.push(...Array(6).fill(call))],
  ['a quiet request that is shed', /quiet/, (records) => alsoGot(records, { tenantId: 'dune' })],
  ['a run with no overload', /quiet/, ({ exchanges }) => exchanges.pop()],
  ['a reply that is cut off', /Every reply/, (records) => alsoGot(records, { outcome: 'cut_off' })],
  ['a request that hangs', /Every reply/, (records) => alsoGot(records, { outcome: 'hung' })],
  ['a 500', /Every reply/, (records) => alsoGot(records, { outcome: 'internal' })],
  ['a process that hangs', /SIGTERM/, ({ exitCodes }) => (exitCodes[1] = null)],
  ['a lock that stays', /left waiting/, ({ busyKeys }) => busyKeys.push('a lock')],
  ['a reservation that stays', /left waiting/, ({ accounts }) => (accounts[0].reservations.b = {})],
];

describe("the gateway's checks", () => {
  it('hold for a sound run', () => expect(failedClaims(soundRecords())).toEqual([]));

  it.each(faults)('find %s', (_fault, claim, spoil) => {
    const records = soundRecords();
    spoil(records);
    expect(failedClaims(records)).toEqual([expect.stringMatching(claim)]);
  });
});
