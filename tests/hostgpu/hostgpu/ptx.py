"""Translate the PTX that NVRTC emits into C. An unknown instruction is an error, never skipped."""

import re

SPECIAL = {"%laneid": "(t->number & 31)", "%warpid": "(t->number >> 5)", "WARP_SZ": "32"}
SPECIAL |= {"%lanemask_lt": "((1u << (t->number & 31)) - 1)"}
for k, axis in enumerate("xyz"):
    SPECIAL |= {f"%tid.{axis}": f"t->tid[{k}]", f"%ntid.{axis}": f"t->block->size[{k}]"}
    SPECIAL |= {f"%ctaid.{axis}": f"t->block->id[{k}]", f"%nctaid.{axis}": f"t->block->grid[{k}]"}
TYPE = re.compile(r"pred|[bsuf](8|16|32|64)")
ORDERED = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ORDERED |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
UNORDERED = {"ltu": ">=", "leu": ">", "gtu": "<=", "geu": "<", "neu": "=="}
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
UNARY = {"sqrt": "sqrt", "ex2": "exp2", "lg2": "log2", "abs": "fabs"}
UNARY |= {name: name for name in ("sin", "cos", "tanh")}
ROUNDING = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
DECLARATION = re.compile(
    r"\.(param|local|shared|global|const)\s+(?:\.align (\d+)\s+)?\.(\w+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align \d+\s+)?([\w$%]+)(?:\[(\d*)\])?(?:\s*=\s*(.*))?",
    re.S,
)


def bits(kind):
    return 8 if kind == "pred" else int(kind[1:])


def ctype(kind):
    return {"s": "s", "f": "f"}.get(kind[0], "u") + str(bits(kind))


def name(word):
    return "v_" + word.replace("%", "R").replace("$", "S")


def split(text):
    return [p.strip() for p in re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text)]


class Module:
    def __init__(self, ptx):
        self.entries, self.out = {}, ['#include "device.h"']
        self.shared, self.shared_bytes, self.arrays = {}, 0, set()
        ptx = re.sub(
            r"//[^\n]*|^\s*\.(version|target|address_size|file|loc)\b.*", "", ptx, flags=re.M
        )
        self.waits = bool(re.search(r"\.func[^;{]*\{(?:(?!\n\}).)*\b(bar|shfl|vote)\.", ptx, re.S))
        start, piece = 0, re.compile(r"\s*([^;{]*?\.(entry|func)\b[^;{]*)(;|\{)|\s*([^;]+);")
        while match := piece.match(ptx, start):
            start = match.end()
            if match[4]:
                self.out.append(self.declare(match[4]))
                continue
            body, depth = None, 1
            if match[3] == "{":
                for brace in re.compile(r"[{}]").finditer(ptx, start):
                    depth += 1 if brace[0] == "{" else -1
                    if depth == 0:
                        body, start = ptx[start : brace.start()], brace.end()
                        break
            self.function(match[1], match[2] == "entry", body)
        self.source = "\n".join(self.out)

    def declare(self, text):
        space, _, kind, word, count, values = DECLARATION.search(text).groups()
        if space == "shared":
            if count == "":
                self.shared[word] = "DYNAMIC_SHARED"
            else:
                self.shared[word] = f"(SHARED + {self.shared_bytes})"
                self.shared_bytes += -(-int(count or 1) * bits(kind) // 1024) * 128
            return ""
        self.arrays.add(word)
        listed = ", ".join(map(self.raw, split(values.strip("{} \n")))) if values else ""
        return (
            f"{'static ' if space in ('global', 'const') else ''}u{bits(kind)} {name(word)}"
            f"[{count or 1}] __attribute__((aligned(16))){f' = {{{listed}}}' if values else ''};"
        )

    def function(self, head, is_entry, body):
        match = re.search(r"\.(?:entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?", head)
        listed = [p for part in (match[1], match[3]) if part for p in split(part[1:-1].strip())]
        words = [DECLARATION.search(p)[4] for p in listed]
        self.arrays.update(words)
        if body is None:
            if ".extern" in head:
                self.out.append(f'#define {name(match[2])}(...) fail("{match[2]} was called")')
            else:
                self.out.append(f"static void {name(match[2])}();")
            return
        if is_entry:
            waits = self.waits or bool(re.search(r"\b(bar|barrier|shfl|vote|redux)\.", body))
            self.entries[match[2]] = waits
            self.out.append(f"static inline void body_{match[2]}(Thread *t, void **p) {{")
            self.out += [f"void *{name(w)} = p[{k}];" for k, w in enumerate(words)]
        else:
            parameters = "".join(f", void *{name(w)}" for w in words)
            self.out.append(f"static void {name(match[2])}(Thread *t{parameters}) {{")
        self.out.append("u8 carry = 0; u64 v__;")
        self.used, self.tables = set(re.findall(r"%\w+", body)), {}
        for brace, label, text in re.findall(r"\s*(?:([{}])|([\w$]+):(?!:)|([^;]+);)", body):
            self.out.append(
                brace or (f"{name(label)}:;" if label else self.statement(text.strip()))
            )
            self.label = label or getattr(self, "label", "")
        self.out.append("}")
        if is_entry:
            self.out.append(f"{'WAITING' if waits else 'PLAIN'}_KERNEL({match[2]})")

    def statement(self, text):
        if text.startswith(".reg"):
            kind, rest = re.match(r"\.reg\s*\.(\w+)\s+(.*)", text, re.S).groups()
            if many := re.fullmatch(r"(.*)<(\d+)>", rest):
                words = [f"{many[1]}{k}" for k in range(int(many[2]))]
                words = [w for w in words if w in self.used or w[0] != "%"]
            else:
                words = split(rest)
            return "".join(f"u{bits(kind)} {name(w)};" for w in words)
        if text.startswith(".pragma"):
            return ""
        if text.startswith(".branchtargets"):
            self.tables[self.label] = split(text.split(None, 1)[1])
            return ""
        if text.startswith("."):
            return self.declare(text)
        guard, opcode, rest = re.match(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", text, re.S).groups()
        operation, *flags = opcode.split(".")
        try:
            code = self.instruction(operation, flags, split(rest))
        except (KeyError, IndexError) as error:
            raise NotImplementedError(f"PTX instruction: {text}") from error
        return f"if ({self.raw(guard)}) {{ {code} }}" if guard else f"{{ {code} }}"

    def raw(self, word):
        if word[0] == "!":
            return f"!{self.raw(word[1:])}"
        if word[:2] in ("0f", "0d", "0F", "0D"):
            return f"0x{word[2:]}ull"
        if word[0].isdigit() or word[0] == "-":
            return word.rstrip("U") + "ull"
        if word in self.arrays:
            return f"(u64){name(word)}"
        return SPECIAL.get(word) or self.shared.get(word) or name(word)

    def get(self, word, kind):
        if kind[0] == "f":
            if word[:2] == "0d" and kind == "f32":
                return f"(f32)to_f64({self.raw(word)})"
            return (
                f"({word})" if re.fullmatch(r"-?\d+\.\d*", word) else f"to_{kind}({self.raw(word)})"
            )
        return f"(!!{self.raw(word)})" if kind == "pred" else f"(({ctype(kind)}){self.raw(word)})"

    def put(self, word, kind, value):
        cast = f"of_{kind}" if kind[0] == "f" else f"({ctype(kind)})"
        return f"{name(word)} = {cast}({value});"

    def address(self, word):
        base, _, offset = word.strip("[] ").partition("+")
        return f"((u64){self.raw(base.strip())} + ({offset or 0}))"

    def memory(self, operation, flags, kind, a):
        place, words = (a[1], a[0]) if operation != "st" else a[:2]
        words, size = split(words.strip("{}")), bits(kind) // 8
        cell = ctype(kind) if kind[0] == "s" else f"u{bits(kind)}"
        code = f"u64 at = {self.address(place)};"
        if "global" in flags:
            code += f"GLOBAL(at, {size * len(words)});"
        elif "shared" in flags:
            code += f"ALIGNED(at, {size * len(words)});"
        for k, word in enumerate(words):
            at = f"(({cell} *)at)[{k}]"
            if operation != "st":
                code += f"{name(word)} = {at};"
            elif word != "_":
                code += f"{at} = {self.raw(word)};"
        return code

    def convert(self, flags, to, kind, a):
        value = self.get(a[1], kind)
        if kind[0] == "f":
            for flag in flags:
                value = f"{ROUNDING[flag]}({value})" if flag in ROUNDING else value
            if to[0] != "f":
                value = f"saturated_{to}({value})"
        if "sat" in flags and to[0] == "f":
            value = f"fmin(fmax({value}, 0), 1)"
        elif "sat" in flags and kind[0] != "f":
            value = f"saturated_{to}({value})"
        if to == "f32" and (way := {"rz", "rm", "rp"} & set(flags)):
            value = f"{way.pop()}_f32({value})"
        return self.put(a[0], to, value)

    def instruction(self, op, flags, a):
        kinds = [f for f in flags if TYPE.fullmatch(f)]
        kind = kinds[-1] if kinds else "b32"
        n, real = bits(kind), kind[0] == "f"
        f = "f" if n == 32 else ""

        def x(k, kind=kind):
            return self.get(a[k], kind)

        def result(value, kind=kind):
            return self.put(a[0], kind, value)

        if op in ("ret", "exit"):
            return "return;"
        if op == "trap":
            return 'fail("trap");'
        if op in ("membar", "fence", "prefetch", "griddepcontrol"):
            return ""
        if op == "bra":
            return f"goto {name(a[0])};"
        if op == "brx":
            cases = (f"case {k}: goto {name(w)};" for k, w in enumerate(self.tables[a[1]]))
            return f"switch ({x(0)}) {{ {''.join(cases)} }}"
        if op == "call":
            words = [w for part in a if part[0] == "(" for w in split(part[1:-1].strip())]
            callee = next(part for part in a if part[0] != "(")
            return f"{name(callee)}(t{''.join(', ' + name(w) for w in words)});"
        if op in ("bar", "barrier") and "red" not in flags:
            return f"hg_exchange(t, {x(0)}, 0, 0);" if "warp" in flags else "hg_barrier(t);"
        if op == "shfl":
            first, _, second = a[0].partition("|")
            return (
                f"int ok, from = lane_{flags[1]}(t->number & 31, {x(2)}, {x(3)}, &ok);"
                f"{name(first.strip())} = hg_exchange(t, {x(4)}, {x(1)}, from);"
            ) + (f"{name(second.strip())} = ok;" if second else "")
        if op in ("vote", "redux"):
            value = x(1, "pred" if op == "vote" else kind)
            how = {"all": "m & 1", "any": "m & 1", "ballot": "m"}.get(flags[1], "m")
            step = {"all": "m & v", "any": "m | v", "ballot": "m | v << k", "add": "m + v"}
            step |= {"min": "m < v ? m : v", "max": "m > v ? m : v", "or": "m | v", "and": "m & v"}
            cell = ctype(kind) if op == "redux" else "u32"
            return (
                f"u32 mask = {x(2, 'b32')}, seen = 0; {cell} m = 0; for (int k = 0; k < 32; k++)"
                f" if (mask >> k & 1) {{ {cell} v = hg_exchange(t, mask, {value}, k);"
                f" m = seen++ || {int(flags[1] == 'ballot')} ? {step[flags[1]]} : v; }}"
            ) + result(how)
        if op in ("ld", "ldu", "st"):
            return self.memory(op, flags, kind, a)
        if op in ("atom", "red"):
            a = a if op == "atom" else ["_", *a]
            new = {"add": "old + v", "exch": "v", "max": "old > v ? old : v", "or": "old | v"}
            new |= {"min": "old < v ? old : v", "and": "old & v", "xor": "old ^ v"}
            new |= {"cas": f"old == v ? {x(-1)} : old"}
            how, cell = new[next(w for w in flags if w in new)], ctype(kind)
            return (
                f"u64 at = {self.address(a[1])}; {'GLOBAL' if 'global' in flags else 'ALIGNED'}"
                f"(at, {n // 8}); {cell} old = *({cell} *)at, v = {x(2)}; *({cell} *)at = {how};"
            ) + result("old")
        if op in ("mov", "cvta"):
            if a[0][0] == "{":
                words = split(a[0][1:-1])
                part = n // len(words)
                return f"u64 v = {self.raw(a[1])};" + "".join(
                    f"{name(w)} = (u{part})(v >> {k * part});" for k, w in enumerate(words)
                )
            if a[1][0] == "{":
                words = split(a[1][1:-1])
                part = n // len(words)
                parts = (f"(u64)(u{part}){self.raw(w)} << {k * part}" for k, w in enumerate(words))
                return result(" | ".join(parts))
            return result(x(1))
        if op == "cvt":
            return self.convert(flags, *kinds, a)
        if op == "selp":
            return f"{name(a[0])} = {self.raw(a[3])} ? {self.raw(a[1])} : {self.raw(a[2])};"
        if op in ("setp", "set"):
            p, q, how = x(1), x(2), flags[0]
            others = {"nan": f"isunordered({p}, {q})", "num": f"!isunordered({p}, {q})"}
            others |= {"equ": f"!islessgreater({p}, {q})"}
            others |= {"ne": f"islessgreater({p}, {q})"} if real else {}
            test = others.get(how) or (
                f"!({p} {UNORDERED[how]} {q})" if how in UNORDERED else f"{p} {ORDERED[how]} {q}"
            )
            join = f" {INFIX[flags[1]]} {x(3, 'pred')}" if len(a) > 3 else ""
            if op == "set":
                return result(
                    f"(!!({test}){join}) ? {1 if kinds[0][0] == 'f' else -1} : 0", kinds[0]
                )
            first, _, second = a[0].partition("|")
            code = f"u8 c = !!({test});" + (f"{name(second)} = !c{join};" if second else "")
            return code + f"{name(first)} = c{join};"
        if op == "testp":
            tests = {"finite": "isfinite", "infinite": "!!isinf", "notanumber": "isnan"}
            return result(f"{(tests | {'number': '!isnan'})[flags[0]]}({x(1)})", "pred")
        if real:
            way = ({"rz", "rm", "rp"} & set(flags) or {""}).pop()
            if way:
                exact = f"(long double){x(1)} " + (
                    f"* {x(2)} + {x(3)}" if op in ("fma", "mad") else f"{INFIX[op]} {x(2)}"
                )
                return result(f"{way}_{kind}({exact})")
            if op in INFIX:
                value = f"{x(1)} {INFIX[op]} {x(2)}"
            elif op in UNARY:
                value = f"{UNARY[op]}{f}({x(1)})"
            elif op in ("fma", "mad"):
                value = f"fma{f}({x(1)}, {x(2)}, {x(3)})"
            elif op in ("min", "max"):
                value = x(1)
                for k in range(2, len(a)):
                    value = f"{op}{'_nan' if 'NaN' in flags else ''}_{kind}({value}, {x(k)})"
            elif op == "copysign":
                value = f"copysign{f}({x(2)}, {x(1)})"
            else:
                value = {"neg": "-{}", "rcp": "1 / {}", "rsqrt": f"1 / sqrt{f}({{}})"}[op].format(
                    x(1)
                )
            return result(f"fmin(fmax({value}, 0), 1)" if "sat" in flags else value)
        wide = f"{ctype(kind)[0]}{2 * n}"
        if "cc" in flags or op in ("addc", "subc", "madc"):
            unsigned, carried = f"u{n}", "carry" if op[-1] == "c" else "0"
            if op[:3] == "mad":
                product = f"({wide}){x(1)} * {x(2)} >> {n if 'hi' in flags else 0}"
                total = f"(u128)({unsigned})({product}) + {x(3, unsigned)} + {carried}"
            else:
                sign = INFIX[op[:3]]
                total = f"(u128){x(1, unsigned)} {sign} {x(2, unsigned)} {sign} {carried}"
            keep = f"carry = v >> {n} & 1;" if "cc" in flags else ""
            return f"u128 v = {total}; {keep}" + result("v")
        if op in ("mul", "mad"):
            product, kind_out = f"({wide}){x(1)} * {x(2)}", wide if "wide" in flags else kind
            product = f"({product} >> {n})" if "hi" in flags else product
            return result(product + (f" + {x(3, kind_out)}" if op == "mad" else ""), kind_out)
        if op in ("div", "rem"):
            return result(f"{x(2)} ? {x(1)} {'/' if op == 'div' else '%'} {x(2)} : -1")
        if op in INFIX:
            return result(f"{x(1)} {INFIX[op]} {x(2)}")
        if op in ("shl", "shr"):
            by, over = x(2, "u32"), f"{x(1)} >> {n - 1}" if kind[0] == "s" else "0"
            return result(f"{by} >= {n} ? {over} : {x(1)} {'<<' if op == 'shl' else '>>'} {by}")
        if op == "shf":
            by = f"({x(3)} & 31)" if "wrap" in flags else f"({x(3)} > 32 ? 32 : {x(3)})"
            both = f"((u64){x(2)} << 32 | {x(1)})"
            return result(f"{both} << {by} >> 32" if "l" in flags else f"{both} >> {by}")
        if op in ("min", "max"):
            return result(f"{x(1)} {'<' if op == 'min' else '>'} {x(2)} ? {x(1)} : {x(2)}")
        if op == "bfe":
            return result(f"field({x(1)}, {x(2, 'u8')}, {x(3, 'u8')}, {int(kind[0] == 's')})")
        if op == "bfi":
            return result(f"inserted({x(1)}, {x(2)}, {x(3, 'u8')}, {x(4, 'u8')})")
        if op == "prmt" and flags == ["b32"]:
            return result(f"permuted({x(1)}, {x(2)}, {x(3)})")
        if op == "popc":
            return result(f"__builtin_popcountll({x(1)})", "u32")
        if op == "clz":
            return result(f"{x(1)} ? __builtin_clzll({x(1)}) - {64 - n} : {n}", "u32")
        unary = {"not": "!{0}" if kind == "pred" else "~{0}", "neg": "-{0}", "cnot": "!{0}"}
        return result((unary | {"abs": "{0} < 0 ? -{0} : {0}"})[op].format(x(1)))
