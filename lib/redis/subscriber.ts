import { now } from '../core/clock.js';
import type { Driver } from './driver.js';
import { CHANNEL_PREFIX, type Terms, ticketName } from './layout.js';

const REOPEN_AFTER_MS = 1000;
/** A reply and a message about the same grant come on different connections, up to this far apart. */
const MESSAGE_SKEW_MS = 250;

/** A waiter that Redis wakes with a message. */
export interface WakeListener {
  /** One of its queues has admitted it. */
  admitted(fence: number): void;
  /** A message for it may have been lost, so it should ask Redis. */
  check(): void;
}

/** The one subscriber connection of a client. It opens when a call first has to wait. */
export class Subscriber {
  /** Names this client's channel, and starts each of its tickets. */
  private readonly id = Buffer.from(crypto.getRandomValues(new Uint8Array(12))).toString('base64url');
  /** The waiters that Redis has told to wait, by ticket. */
  readonly listeners = new Map<string, WakeListener>();
  isListening = false;
  /** Goes up whenever a call that is not yet among the `listeners` may have missed its message. */
  gaps = 0;
  private serial = 0;
  private connection: { close?: () => void } | undefined = undefined;
  private openedAt = -Infinity;
  private lastMessageAt = -Infinity;
  private firstMissAt: number | undefined = undefined;

  constructor(private readonly driver: Driver) {}

  /** A new ticket, whose messages come to this client's channel. */
  newTicket(weight: number, terms: Terms): string {
    this.serial++;
    return ticketName(this.id, this.serial, weight, terms);
  }

  /** Subscribes, unless that is done, is under way, or has just failed. Until it is done, waiters poll. */
  open(): void {
    if (this.connection || now() < this.openedAt + REOPEN_AFTER_MS || this.driver.hasEnded()) return;
    const connection: Subscriber['connection'] = {};
    this.connection = connection;
    this.openedAt = now();
    try {
      connection.close = this.driver.subscribe(CHANNEL_PREFIX + this.id, {
        subscribed: () => {
          if (this.connection === connection) this.setListening(true);
        },
        message: (text) => this.deliver(text),
        dropped: () => {
          if (this.connection === connection) this.drop();
        },
      });
    } catch {
      this.drop();
    }
  }

  /** A waiter found its grant by polling. If that happens twice with no message, the connection is dead. */
  missedMessage(): void {
    const time = now();
    if (!this.isListening || time < this.lastMessageAt + MESSAGE_SKEW_MS) return;
    this.firstMissAt ??= time;
    if (time >= this.firstMissAt + MESSAGE_SKEW_MS) this.drop();
  }

  closeIfIdle(): void {
    if (this.listeners.size > 0) return;
    this.drop();
    this.openedAt = -Infinity;
  }

  private deliver(text: string): void {
    this.lastMessageAt = now();
    this.firstMissAt = undefined;
    const [ticket = '', fence] = text.split(' ');
    const listener = this.listeners.get(ticket);
    if (listener) listener.admitted(Number(fence));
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
    for (const listener of this.listeners.values()) listener.check();
  }
}
