import { failure, Model, type Options } from './model.js';

export class FutureModel extends Model<undefined> {
  state = 'pending';
  private result: unknown;

  get numberOfDependents(): number {
    return this.line.length;
  }

  get(options?: Options): Promise<unknown> {
    return this.enqueue(undefined, options).promise;
  }

  complete(value: unknown): boolean {
    return this.settle('fulfilled', value);
  }

  completeExceptionally(error: unknown): boolean {
    return this.settle('rejected', error);
  }

  cancel(): boolean {
    return this.settle('cancelled', failure('CancellationError'));
  }

  serve(): void {
    if (this.state === 'pending') return;
    for (const wait of this.line) {
      if (this.state === 'fulfilled') wait.grant(this.result);
      else wait.fail(this.result);
    }
  }

  private settle(state: string, result: unknown): boolean {
    if (this.state !== 'pending') return false;
    this.state = state;
    this.result = result;
    this.serve();
    return true;
  }
}
