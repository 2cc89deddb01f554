// What `npm start` runs: two jobs on real loopback servers, each without unpark and then with it.
import { ACCOUNTS, runBank, TRANSFERS } from './bank.js';
import { BASKET_CENTS, ITEMS, QUOTA, runPrices } from './prices.js';

type Row<Result> = [label: string, show: (result: Result) => string | number];

function printTable<Result>(title: string, columns: Record<string, Result>, rows: Row<Result>[]): void {
  const line = (label: string, cells: (string | number)[]): string =>
    `  ${label.padEnd(24)}${cells.map((cell) => String(cell).padStart(16)).join('')}`;
  const lines = rows.map(([label, show]) => line(label, Object.values(columns).map(show)));
  console.log([title, line('', Object.keys(columns)), ...lines, ''].join('\n'));
}

const dollars = (cents: number): string =>
  (cents / 100).toLocaleString('en-US', { style: 'currency', currency: 'USD' });
const time: Row<{ milliseconds: number }> = ['time', ({ milliseconds }) => `${Math.round(milliseconds)} ms`];

const unlocked = await runBank({ locked: false });
const locked = await runBank({ locked: true });
printTable(
  `${TRANSFERS} concurrent transfers among ${ACCOUNTS} accounts, through Express`,
  { 'no lock': unlocked, exclusive: locked },
  [
    ['transfers accepted', (bank) => bank.accepted],
    ['money before', (bank) => dollars(bank.centsBefore)],
    ['money after', (bank) => dollars(bank.centsAfter)],
    ['made or lost', (bank) => dollars(bank.centsAfter - bank.centsBefore)],
    ['wrong balances', (bank) => bank.wrongAccounts],
    time,
  ],
);

const plain = await runPrices({ throttled: false });
const throttled = await runPrices({ throttled: true });
printTable(
  `${ITEMS} calls to an API that allows ${QUOTA} a second, added up by chained futures`,
  { fetch: plain, throttleFetch: throttled },
  [
    ['refused with 429', (basket) => basket.refused],
    ['items priced', (basket) => basket.priced],
    [`total (true: ${dollars(BASKET_CENTS)})`, (basket) => dollars(basket.totalCents)],
    time,
  ],
);

const guarantees = {
  'exclusive serves every transfer': locked.accepted === TRANSFERS,
  'exclusive keeps every balance right':
    locked.wrongAccounts === 0 && locked.centsAfter === locked.centsBefore,
  'throttleFetch stays within the quota': throttled.refused === 0,
  'the futures add up every price': throttled.priced === ITEMS && throttled.totalCents === BASKET_CENTS,
};
const broken = Object.entries(guarantees).filter(([, held]) => !held);
for (const [guarantee] of broken) console.error(`Broken: ${guarantee}`);
if (broken.length > 0) process.exitCode = 1;
else console.log('Every guarantee held.');
