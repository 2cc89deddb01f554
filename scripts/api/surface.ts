// What the built declarations show to users, entry by entry.
import ts from 'typescript';
import { type Entry, entries } from '../support/entries.js';

export interface Item {
  name: string;
  symbol: ts.Symbol;
  declarations: ts.Declaration[];
}

export interface Surface {
  entry: Entry;
  exported: Item[];
  /** What the exports refer to and no entry exports. Users cannot name these, but depend on their shape. */
  supporting: Item[];
}

const program = ts.createProgram(
  entries.map(({ types }) => types),
  { strict: true, module: ts.ModuleKind.Node16, lib: ['lib.es2022.d.ts'], types: ['node'] },
);
export const checker = program.getTypeChecker();

function itemOf(named: ts.Symbol): Item {
  const symbol = named.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(named) : named;
  return { name: symbol.name, symbol, declarations: symbol.declarations ?? [] };
}

function isOwnTopLevel(declaration: ts.Declaration): boolean {
  const file = declaration.getSourceFile();
  const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
  return (
    statement.parent === file &&
    !program.isSourceFileDefaultLibrary(file) &&
    !program.isSourceFileFromExternalLibrary(file)
  );
}

export function descendantsOf(node: ts.Node): ts.Node[] {
  const nodes = [node];
  for (const each of nodes) ts.forEachChild(each, (child) => void nodes.push(child));
  return nodes;
}

const byName = (a: Item, b: Item): number => a.name.localeCompare(b.name, 'en');

function exportsOf({ types }: Entry): Item[] {
  const module = checker.getSymbolAtLocation(program.getSourceFile(types)!)!;
  return checker.getExportsOfModule(module).map(itemOf).sort(byName);
}

function supportOf(exported: Item[]): Item[] {
  const seen = new Set(entries.flatMap(exportsOf).map(({ symbol }) => symbol));
  const items = [...exported];
  for (const { declarations } of items) {
    for (const identifier of declarations.flatMap(descendantsOf).filter(ts.isIdentifier)) {
      const symbol = checker.getSymbolAtLocation(identifier);
      const item = symbol && itemOf(symbol);
      if (!item || seen.has(item.symbol) || !item.declarations.some(isOwnTopLevel)) continue;
      seen.add(item.symbol);
      items.push(item);
    }
  }
  return items.slice(exported.length).sort(byName);
}

export const surfaces: Surface[] = entries.map((entry) => {
  const exported = exportsOf(entry);
  return { entry, exported, supporting: supportOf(exported) };
});
