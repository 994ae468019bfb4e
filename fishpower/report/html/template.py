"""The report's jinja2 template. Its content policy lets a browser fetch nothing and run nothing."""

TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{{ title }}</title>
<style>
body { margin: 2rem auto; padding: 0 1rem; max-width: 56rem; color: #1c2733; background: #fff;
  font: 15px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .8rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #c9d3dc; }
h2, h2 + p, summary, .caption { break-after: avoid; }
a { color: #00639b; }
nav { font-size: 13px; margin-top: 1.2rem; }
nav a { margin-right: .9rem; display: inline-block; }
pre { background: #f3f6f8; padding: .7rem; font-size: 13px; white-space: pre-wrap; }
.findings p { font-size: 1.05rem; margin: .6rem 0; }
.warnings { border-left: 4px solid #d55e00; background: #fdf3ea; padding: .6rem 1rem; margin: 1.2rem 0; }
.warnings h2 { font-size: 1rem; margin: 0; border: 0; }
.warnings ul { margin: 0; padding-left: 1.2rem; font-size: 14px; }
.warnings li { margin-top: .3rem; }
.remarks { padding-left: 1.2rem; font-size: 14px; color: #52606d; }
dl { display: grid; grid-template-columns: fit-content(30%) 1fr; gap: .15rem 1.5rem; font-size: 14px; }
dt { font-weight: 600; grid-column: 1; }
dd { margin: 0; min-width: 0; grid-column: 2; }
dd.aligned { font: 12px/1.5 monospace; white-space: pre-wrap; }
figure { margin: 1rem 0; }
figure, tr, li, .short { break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption, summary, .caption, .note, footer { color: #52606d; font-size: 13px; }
.caption, .note { margin: .3rem 0; }
details, .short { margin: 1rem 0; }
summary { cursor: pointer; background: #f3f6f8; padding: .3rem .6rem; }
.scroll { overflow-x: auto; margin: .4rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: left; max-width: 26rem; }
th { border-bottom: 1.5px solid #1c2733; vertical-align: bottom; }
td.long { overflow-wrap: anywhere; min-width: 9rem; }
tbody tr:nth-child(even) { background: #f3f6f8; }
.number { text-align: right; }
td.number { white-space: nowrap; }
footer { margin-top: 3rem; }
@page { margin: 16mm; @bottom-right { content: counter(page); font: 8pt sans-serif; } }
@media print {
  body { margin: 0; padding: 0; max-width: none; font-size: 9.5pt; print-color-adjust: exact; }
  h1 { font-size: 16pt; margin-top: 0; }
  h2 { font-size: 12pt; margin-top: 14pt; }
  .findings p { font-size: 10.5pt; }
  .warnings ul, .remarks, dl { font-size: 9pt; }
  pre, figcaption, summary, .caption, .note, footer { font-size: 8pt; }
  table { font-size: 7pt; }
  th, td { padding: .05rem .35rem; }
  img { max-width: 160mm; }
  footer { margin-top: 6pt; break-before: avoid; }
  nav, a[download], details:not([open], .main) { display: none; }
  .main::details-content { content-visibility: visible; }
  .scroll { overflow: visible; }
}
</style>
</head>
<body>
{% macro download(table) %}
{% if table.shown.csv is none %}
It is too long to download from here.
{% else %}
<a download="{{ table.file }}" href="data:text/csv;base64,{{ table.shown.csv }}">Download {{ table.file }}</a>
{% endif %}
{% endmacro %}
{% macro body(table) %}
{% for piece in table.shown.pieces %}
<div class="scroll">
<table>
<thead><tr>
{% for name in piece.columns %}
<th{% if piece.is_number[loop.index0] %} class="number"{% endif %}>{{ name }}</th>
{% endfor %}
</tr></thead>
<tbody>
{% for row in piece.rows %}
<tr>
{%- for cell in row %}
<td{% if piece.is_number[loop.index0] %} class="number"{% elif cell | length > 32 %} class="long"{% endif %}>
{{- cell }}</td>
{%- endfor %}
</tr>
{% endfor %}
</tbody>
</table>
</div>
{% endfor %}
{% if table.shown.n_shown < table.shown.n_rows %}
<p class="note">The first {{ table.shown.n_shown }} of {{ "{:,}".format(table.shown.n_rows) }} rows.</p>
{% endif %}
{% endmacro %}
<h1>{{ title }}</h1>
<div class="findings">
{% for finding in findings %}
<p>{{ finding }}</p>
{% endfor %}
{% if not warnings %}
<p>The analysis gave no warning.</p>
{% endif %}
</div>
{% if warnings %}
<div class="warnings" role="note">
<h2>Warnings</h2>
<ul>
{% for warning in warnings %}
<li>{{ warning }}</li>
{% endfor %}
</ul>
</div>
{% endif %}
<nav>
{% for section in sections[1:] %}
<a href="#section-{{ loop.index }}">{{ section.title }}</a>
{% endfor %}
{% if remarks %}
<a href="#remarks">Remarks</a>
{% endif %}
<a href="#summary">Summary</a>
</nav>
{% for section in sections %}
{% if section.title %}
<h2 id="section-{{ loop.index0 }}">{{ section.title }}</h2>
{% endif %}
{% for block in section.blocks %}
{% if block.kind == "text" %}
<p>{{ block.text }}</p>
{% elif block.kind == "facts" %}
<dl>
{% for name, value in block.pairs %}
<dt>{{ name }}</dt><dd>{{ value }}</dd>
{% endfor %}
</dl>
{% else %}
<figure>
<img width="{{ block.width }}" alt="{{ block.caption or 'Plot' }}" src="{{ block.source }}">
{% if block.caption %}
<figcaption>{{ block.caption }}</figcaption>
{% endif %}
</figure>
{% endif %}
{% endfor %}
{% for table in section.tables %}
{% if table.shown.is_long %}
<details{% if table.is_main %} class="main"{% if table.shown.n_rows <= 30 %} open{% endif %}{% endif %}>
<summary>Table of {{ "{:,}".format(table.shown.n_rows) }} rows.
{{ table.caption }} &nbsp; {{ download(table) }}</summary>
{{ body(table) }}
</details>
{% else %}
<div class="short">
{% if table.caption %}
<p class="caption">{{ table.caption }}</p>
{% endif %}
{{ body(table) }}
<p class="note">{{ download(table) }}</p>
</div>
{% endif %}
{% endfor %}
{% endfor %}
{% if remarks %}
<h2 id="remarks">Remarks</h2>
<p>These are for the record. They leave the index as it is.</p>
<ul class="remarks">
{% for remark in remarks %}
<li>{{ remark }}</li>
{% endfor %}
</ul>
{% endif %}
<h2 id="summary">Summary</h2>
<dl>
{% for name, text in summary %}
{% if loop.changed(name) %}<dt>{{ name }}</dt>{% endif %}
<dd{% if "  " in text %} class="aligned"{% endif %}>{{ text }}</dd>
{% endfor %}
</dl>
{% if call %}
<pre aria-label="The call that made this report"><code>{{ call }}</code></pre>
{% endif %}
<footer>Made by fishpower {{ version }}</footer>
</body>
</html>
"""
