import { now } from '../core/clock.js';
import type { Driver } from './driver.js';
import { CHANNEL_PREFIX } from './layout.js';

const REOPEN_AFTER_MS = 1000;
/** A reply and a message about one grant come on different connections, in either order. */
const MESSAGE_SKEW_MS = 250;

export interface Addressee {
  /** One of its lines has admitted it. */
  admitted(fence: number): void;
  /** A message for it may have been lost. */
  check(): void;
}

/** The one subscriber connection of a client. It opens when a call first has to wait. */
export class Inbox {
  readonly id = Buffer.from(crypto.getRandomValues(new Uint8Array(12))).toString('base64url');
  /** Those whom Redis has told to wait, by ticket. */
  readonly addressees = new Map<string, Addressee>();
  isListening = false;
  /** Changes when a message may have been lost to somebody who was not an addressee yet. */
  gaps = 0;
  private serial = 0;
  private connection: { close?: () => void } | undefined = undefined;
  private openedAt = -Infinity;
  private heardAt = -Infinity;
  private firstMissAt: number | undefined = undefined;

  constructor(private readonly driver: Driver) {}

  nextSerial(): number {
    return ++this.serial;
  }

  /** Subscribes, unless that is done, under way, or has only just failed. Waiters poll in the meantime. */
  open(): void {
    if (this.connection || now() < this.openedAt + REOPEN_AFTER_MS || this.driver.hasEnded()) return;
    this.openedAt = now();
    const connection: Inbox['connection'] = (this.connection = {});
    try {
      connection.close = this.driver.subscribe(CHANNEL_PREFIX + this.id, {
        subscribed: () => this.connection === connection && this.setListening(true),
        message: (text) => this.deliver(text),
        dropped: () => this.connection === connection && this.drop(),
      });
    } catch {
      this.drop();
    }
  }

  /** Notes a grant that was found by asking. Two with no message near them mean a connection that died in silence. */
  missed(): void {
    const time = now();
    if (!this.isListening || time < this.heardAt + MESSAGE_SKEW_MS) return;
    if (time >= (this.firstMissAt ??= time) + MESSAGE_SKEW_MS) this.drop();
  }

  closeIfIdle(): void {
    if (this.addressees.size > 0) return;
    this.drop();
    this.openedAt = -Infinity;
  }

  private deliver(text: string): void {
    this.heardAt = now();
    this.firstMissAt = undefined;
    const [ticket, fence] = text.split(' ');
    const addressee = this.addressees.get(ticket!);
    if (addressee) addressee.admitted(Number(fence));
    else this.gaps++;
  }

  private drop(): void {
    const { connection } = this;
    this.connection = undefined;
    connection?.close?.();
    if (this.isListening) this.setListening(false);
  }

  private setListening(isListening: boolean): void {
    this.isListening = isListening;
    this.gaps++;
    this.firstMissAt = undefined;
    for (const addressee of this.addressees.values()) addressee.check();
  }
}
