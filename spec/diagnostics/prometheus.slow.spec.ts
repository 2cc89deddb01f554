import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect, test } from '@jest/globals';

test('the Prometheus example serves histograms of a route and a limiter, and counts failed waits', async () => {
  const example = spawn(process.execPath, ['--import', 'tsx', 'examples/prometheus.ts', '--serve'], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  try {
    const [origin] = await once(createInterface(example.stdout), 'line');
    const pay = async () => (await fetch(`${origin}/accounts/secret/pay`, { method: 'POST' })).text();
    expect(await Promise.all([pay(), pay(), pay(), pay()])).toEqual(Array(4).fill('paid'));

    const statuses: number[] = [];
    const report = async () => statuses.push((await fetch(`${origin}/report`)).status);
    while (!statuses.includes(503)) await Promise.all([report(), report(), report()]);

    const response = await fetch(`${origin}/metrics`);
    const scrape = await response.text();
    const sample = (series: string, name: string, labels = '') =>
      Number(
        new RegExp(`^unpark_${series}\\{${labels}kind="\\w+",name="${name}"\\} (.*)$`, 'm').exec(scrape)?.[1],
      );

    expect(response.headers.get('content-type')).toMatch(/^text\/plain;.*version=0\.0\.4/);
    expect(scrape).toContain('# TYPE unpark_wait_seconds histogram');
    expect(scrape).not.toContain('secret');
    for (const name of ['pay', 'database']) {
      expect([sample('wait_seconds_count', name), sample('hold_seconds_count', name)]).toEqual([4, 4]);
      // Each hold sleeps for 20 ms.
      expect(sample('hold_seconds_sum', name)).toBeGreaterThanOrEqual(0.08);
      expect(sample('hold_seconds_bucket', name, 'le="0.01",')).toBe(0);
    }
    const refused = statuses.filter((status) => status === 503).length;
    expect(scrape).toMatch(
      new RegExp(
        `^unpark_failed_waits_total\\{kind="\\w+",name="report",reason="overload"\\} ${refused}$`,
        'm',
      ),
    );
    // The route lets one request at a time through to a limiter that has room for two.
    expect(sample('wait_seconds_sum', 'database')).toBe(0);
  } finally {
    example.kill();
  }
});
