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
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .5rem; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #c9d3dc; break-after: avoid; }
a { color: #00639b; }
nav a { margin-right: 1rem; display: inline-block; }
pre { background: #f3f6f8; padding: .7rem; font-size: 13px; white-space: pre-wrap; }
.warnings { border-left: 4px solid #d55e00; background: #fdf3ea; padding: .1rem 1rem; margin: 1rem 0; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: .15rem 1.5rem; }
dt { font-weight: 600; }
dd { margin: 0; min-width: 0; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption, caption, .note, footer { color: #52606d; font-size: 13px; text-align: left; }
.scroll { overflow-x: auto; margin: 1.2rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: left; max-width: 24rem; }
th { border-bottom: 1.5px solid #1c2733; }
tr { break-inside: avoid; }
tbody tr:nth-child(even) { background: #f3f6f8; }
.number { text-align: right; white-space: nowrap; }
footer { margin-top: 3rem; }
@media print {
  body { margin: 0; max-width: none; font-size: 10pt; }
  pre, table { font-size: 8pt; }
  th, td { padding: .1rem .35rem; }
  nav { display: none; }
  .scroll { overflow: visible; }
}
</style>
</head>
<body>
<h1>{{ title }}</h1>
<nav>
{% for block in blocks %}
{% if block.kind == "section" %}
<a href="#section-{{ loop.index }}">{{ block.text }}</a>
{% endif %}
{% endfor %}
</nav>
{% if warnings %}
<div class="warnings" role="note">
{% for warning in warnings %}
<p><strong>Warning.</strong> {{ warning }}</p>
{% endfor %}
</div>
{% endif %}
{% if call %}
<pre aria-label="The call that made this report"><code>{{ call }}</code></pre>
{% endif %}
{% for block in blocks %}
{% if block.kind == "section" %}
<h2 id="section-{{ loop.index }}">{{ block.text }}</h2>
{% elif block.kind == "text" %}
<p>{{ block.text }}</p>
{% elif block.kind == "lines" %}
<pre>{{ block.text }}</pre>
{% elif block.kind == "facts" %}
<dl>
{% for name, value in block.pairs %}
<dt>{{ name }}</dt><dd>{{ value }}</dd>
{% endfor %}
</dl>
{% elif block.kind == "figure" %}
<figure>
<img width="{{ block.width }}" alt="{{ block.caption or 'Plot' }}"
  src="{{ block.source }}">
{% if block.caption %}
<figcaption>{{ block.caption }}</figcaption>
{% endif %}
</figure>
{% else %}
{% set table = block.table %}
<div class="scroll">
<table>
{% if block.caption %}
<caption>{{ block.caption }}</caption>
{% endif %}
<thead><tr>
{% for name in table.columns %}
<th{% if table.is_number[loop.index0] %} class="number"{% endif %}>{{ name }}</th>
{% endfor %}
</tr></thead>
<tbody>
{% for row in table.rows %}
<tr>
{%- for cell in row %}
<td{% if table.is_number[loop.index0] %} class="number"{% endif %}>{{ cell }}</td>
{%- endfor %}
</tr>
{% endfor %}
</tbody>
</table>
{% if table.n_rows > table.rows | length %}
<p class="note">The first {{ table.rows | length }} of {{ "{:,}".format(table.n_rows) }} rows.</p>
{% endif %}
</div>
{% endif %}
{% endfor %}
<footer>Made by fishpower {{ version }}</footer>
</body>
</html>
"""
