import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { type Browser, chromium } from 'playwright-core';

function findChromium(): string {
  const onPath = (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, 'chromium'));
  const path = process.env.CHROMIUM ?? onPath.find((file) => existsSync(file));
  if (!path) throw new Error('There is no chromium on PATH. Install it, or set CHROMIUM to its path.');
  return path;
}

/** A headless Chromium that can reach nothing but loopback. */
export function launchChromium(): Promise<Browser> {
  return chromium.launch({
    executablePath: findChromium(),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
}

/** What the page at `url` logs up to its line `finished`, uncaught errors included. */
export async function outputOfPage(browser: Browser, url: string, timeout: number): Promise<string> {
  const page = await browser.newPage();
  let output = '';
  page.on('console', (message) => {
    if (message.type() === 'log') output += `${message.text()}\n`;
  });
  page.on('pageerror', (error) => (output += `uncaught: ${error.message}\n`));
  const finished = page.waitForEvent('console', { predicate: (line) => line.text() === 'finished', timeout });
  await Promise.all([finished, page.goto(url)]).catch((error: Error) => (output += error.message));
  await page.close();
  return output;
}
